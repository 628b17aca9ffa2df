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
from swarm.overlay.directory import Directory
from swarm.overlay.nameserver import MOST_PER_GUEST, NameServer
from swarm.overlay.plan import NOTHING, Endpoint, Name, Segment, Share
from swarm.overlay.resolvers import Resolvers, parse_resolv_conf, read_message, with_length

MANY = tuple(f"10.213.1.{host}" for host in range(200))
NAMES = {"web": ("10.213.0.2", "10.213.0.3"), "web.1": ("10.213.0.2",), "idle": (), "many": MANY}
NOBODY = Resolvers([])
FRONT, BACK, VAULT = (
    Segment(vni, name, f"10.213.{vni}.0/24", f"10.213.{vni}.1", 1370, internal=name != "front")
    for vni, name in enumerate(("front", "back", "vault"))
)


def directory_of(**shares):
    directory = Directory()
    directory.segments = {segment.vni: segment for segment in (FRONT, BACK, VAULT)}
    directory.update({owner: (NOTHING, share) for owner, share in shares.items()})
    return directory


def vm(name, *addresses, **kind):
    cards = [(int(address.split(".")[2]), address) for address in addresses]
    names = tuple(Name(vni, name, (address,), **kind) for vni, address in cards)
    return Share(tuple(Endpoint(*card, None) for card in cards), names=names)


VIEW = directory_of(all=Share(names=tuple(Name(0, *each) for each in NAMES.items()))).view(FRONT, "")


async def ask(name, kind="A", *, view=VIEW, resolvers=NOBODY, over_tcp=False, **options):
    query = dns.message.make_query(name, kind, **options)
    wire = await answer(query.to_wire(), view, resolvers, over_tcp=over_tcp)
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


async def test_a_guest_sees_the_names_on_all_its_networks_and_on_no_others():
    directory = directory_of(
        app=vm("app", "10.213.0.2", "10.213.1.2"), db=vm("db", "10.213.1.3"), keys=vm("keys", "10.213.2.2")
    )
    view = directory.view(FRONT, "10.213.0.2")
    expected = {"app": "10.213.0.2", "app.back": "10.213.1.2", "db": "10.213.1.3", "DB.Back": "10.213.1.3"}
    for name, address in expected.items():
        assert addresses(await ask(name, view=view)) == (address,)
    for name in ("keys", "keys.vault", "db.front"):
        assert not (await ask(name, view=view)).answer
    assert not (await ask("db", view=directory.view(FRONT, "10.213.0.99"))).answer
    assert str((await ask("3.1.213.10.in-addr.arpa", "PTR", view=view)).answer[0][0]) == "db.back."
    assert not (await ask("2.2.213.10.in-addr.arpa", "PTR", view=view)).answer


async def test_only_a_guest_with_a_way_out_has_other_names_forwarded(resolver_port):
    directory = directory_of(
        app=vm("app", "10.213.1.2", "10.213.0.2"), db=vm("db", "10.213.1.3", "10.213.2.3")
    )
    options = {"resolvers": Resolvers(["127.0.0.1"], resolver_port), "over_tcp": True}
    for asker, code in [("10.213.1.2", dns.rcode.NOERROR), ("10.213.1.3", dns.rcode.NXDOMAIN)]:
        assert (await ask("shop.example", view=directory.view(BACK, asker), **options)).rcode() == code


def test_an_alias_is_shared_and_a_host_name_gives_way():
    shares = {"a": vm("db", "10.213.0.2"), "b": vm("db", "10.213.0.3")}
    directory = directory_of(**shares, c=vm("db", "10.213.0.4", is_fallback=True))
    assert directory.addresses_of(0, "db") == ["10.213.0.2", "10.213.0.3"]
    directory.update({owner: (share, NOTHING) for owner, share in shares.items()})
    assert directory.addresses_of(0, "db") == ["10.213.0.4"]


async def test_a_guest_cannot_hold_more_than_its_share_of_the_server():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    server = NameServer("lo", address, lambda guest: VIEW, NOBODY)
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
    reply = asyncio.run(answer(wire, VIEW, NOBODY, over_tcp=over_tcp))
    assert reply is None or (reply[:2] == wire[:2] and dns.message.from_wire(reply).flags & dns.flags.QR)


@given(st.lists(st.ip_addresses()), st.text())
def test_resolv_conf_yields_its_addresses_and_nothing_else(servers, noise):
    text = "# nameserver 192.0.2.1\nnameserver\nnameserver dns.example\nsearch example\n"
    text += "".join(f"nameserver\t{server} # note\n" for server in servers) + noise
    assert [ipaddress.ip_address(found) for found in parse_resolv_conf(text)][: len(servers)] == servers
