import asyncio
import ipaddress
import socket

import dns.flags
import dns.message
import dns.rcode
import pytest
from hypothesis import given
from hypothesis import strategies as st

from swarm.overlay.answers import answer
from swarm.overlay.nameserver import MOST_PER_GUEST, NameServer
from swarm.overlay.resolvers import Resolvers, parse_resolv_conf, read_message, with_length

MANY = tuple(f"10.213.1.{host}" for host in range(200))
NAMES = {"web": ("10.213.0.2", "10.213.0.3"), "web.1": ("10.213.0.2",), "idle": (), "many": MANY}
NOBODY = Resolvers([])


async def ask(name, kind="A", *, resolvers=NOBODY, over_tcp=False, **options):
    query = dns.message.make_query(name, kind, **options)
    wire = await answer(query.to_wire(), NAMES, resolvers, over_tcp=over_tcp)
    reply = dns.message.from_wire(wire)
    assert query.is_response(reply)
    return reply


def addresses(reply):
    return tuple(record.address for rrset in reply.answer for record in rrset)


async def test_addresses_come_in_changing_order():
    assert {addresses(await ask("Web")) for _ in range(64)} == {NAMES["web"], NAMES["web"][::-1]}


@pytest.mark.parametrize(("name", "kind"), [("web", "AAAA"), ("web.1", "MX"), ("idle", "A")])
async def test_a_known_name_without_such_records_is_no_error(name, kind):
    reply = await ask(name, kind)
    assert (reply.rcode(), reply.answer) == (dns.rcode.NOERROR, [])


async def test_a_long_answer_is_cut_to_what_the_guest_can_take():
    plain, extended, tcp = (
        await ask("many"),
        await ask("many", payload=4096),
        await ask("many", over_tcp=True),
    )
    assert [len(addresses(reply)) for reply in (plain, extended, tcp)] == [30, 74, 200]
    assert [bool(reply.flags & dns.flags.TC) for reply in (plain, extended, tcp)] == [True, True, False]


@pytest.mark.parametrize(
    ("name", "code"),
    [("db", dns.rcode.NXDOMAIN), ("web.2", dns.rcode.NXDOMAIN), ("shop.example", dns.rcode.SERVFAIL)],
)
async def test_without_resolvers_other_names_fail(name, code):
    assert (await ask(name)).rcode() == code


@pytest.fixture
async def resolver_port():
    """A resolver on 127.0.0.1 that sends each query back marked as a reply, over TCP."""

    async def serve(reader, writer):
        query = dns.message.from_wire(await read_message(reader))
        writer.write(with_length(dns.message.make_response(query).to_wire()))
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1]


async def test_the_next_resolver_is_asked_when_one_refuses(resolver_port):
    resolvers = Resolvers(["127.0.0.2", "127.0.0.1"], resolver_port)
    assert (await ask("shop.example", resolvers=resolvers, over_tcp=True)).rcode() == dns.rcode.NOERROR


async def test_a_guest_cannot_hold_more_than_its_share_of_the_server():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    server = NameServer("lo", address, NOBODY)
    server.names = NAMES
    held = [await asyncio.open_connection(*address) for _ in range(MOST_PER_GUEST + 1)]
    assert await held[-1][0].read() == b""

    reader, writer = await asyncio.open_connection(*address, local_addr=("127.0.0.2", 0))
    writer.write(with_length(dns.message.make_query("web.1", "A").to_wire()) * 2)
    for _ in range(2):
        assert addresses(dns.message.from_wire(await read_message(reader))) == NAMES["web.1"]
    held.append((reader, writer))
    await server.close()
    for reader, writer in held:
        assert await reader.read() == b""
        writer.close()


@st.composite
def damaged_queries(draw):
    name = draw(st.sampled_from([*NAMES, "shop.example"]))
    wire = bytearray(dns.message.make_query(name, "A", use_edns=draw(st.booleans()), id=1).to_wire())
    for place, byte in draw(
        st.lists(st.tuples(st.integers(0, len(wire) - 1), st.integers(0, 255)), max_size=3)
    ):
        wire[place] = byte
    return bytes(wire)


@given(damaged_queries() | st.binary(), st.booleans())
def test_any_bytes_get_a_matching_reply_or_none(wire, over_tcp):
    reply = asyncio.run(answer(wire, NAMES, NOBODY, over_tcp=over_tcp))
    assert reply is None or (reply[:2] == wire[:2] and dns.message.from_wire(reply).flags & dns.flags.QR)


@given(st.lists(st.ip_addresses()), st.text())
def test_resolv_conf_yields_its_addresses_and_nothing_else(servers, noise):
    text = "# nameserver 192.0.2.1\nnameserver\nnameserver dns.example\nsearch example\n"
    text += "".join(f"nameserver\t{server} # note\n" for server in servers) + noise
    assert [ipaddress.ip_address(found) for found in parse_resolv_conf(text)][: len(servers)] == servers
