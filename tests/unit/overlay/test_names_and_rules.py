import base64

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from swarm.errors import InvalidInput
from swarm.overlay import balancing, names, rules
from swarm.overlay.plan import (
    NOTHING,
    Endpoint,
    Layout,
    Segment,
    Share,
    Tunnel,
    VirtualAddress,
    address_of_mac,
    mac_address,
)
from swarm.overlay.wireguard import generate_private_key, public_key
from swarm.overlay.wireguard_control import DeviceState, PeerState, parse_userspace_state
from swarm.specs import Port

addresses = st.ip_addresses(v=4).map(str)
keys = st.binary(min_size=32, max_size=32)
SEGMENT = Segment(1, "default", "10.213.0.0/16", "10.213.0.1", 1370)
PLAN = Layout(None, "10.212.128.1", "10.212.128.0/17", (SEGMENT,))
WEB = (Port(published=80, target=80),)


@given(addresses)
def test_a_mac_is_local_unicast_and_names_its_address(address):
    mac = mac_address(address)
    assert int(mac[:2], 16) & 3 == 2
    assert address_of_mac(mac) == address


@given(st.integers(0, 2**24 - 1), addresses)
def test_a_taps_name_fits_and_holds_its_arguments(vni, address):
    name = names.tap_name(vni, address)
    assert len(name) <= 15
    assert names.parse_tap_name(name) == (vni, address)


@given(st.from_regex(r"ignt[0-9a-z]{10,12}", fullmatch=True) | st.text())
def test_only_names_that_we_would_make_are_taken_for_taps(name):
    tap = names.parse_tap_name(name)
    assert tap is None or names.tap_name(*tap) == name


def test_the_names_by_which_an_agent_adopts_never_change():
    assert names.tap_name(1, "10.213.0.2") == "ignt0000221b6rm"
    assert mac_address("10.213.0.2") == "02:69:0a:d5:00:02"


@pytest.mark.parametrize("name", ["eth0", "ignite0", "ign-br", "ign-w1", "igb0"])
def test_other_links_are_not_ours(name):
    assert not names.is_ours(name)


@pytest.mark.parametrize(
    "plan",
    [
        replace(PLAN, segment_address="10.0.0.1; flush ruleset"),
        replace(PLAN, segment_address_range="10.0.0.0/8 }"),
        replace(PLAN, segments=(replace(SEGMENT, subnet="web"),)),
        replace(PLAN, segments=(replace(SEGMENT, gateway="10.0.0.1\n"),)),
    ],
)
def test_text_in_a_layout_never_becomes_a_rule(plan):
    with pytest.raises(ValueError):
        rules.tables(plan, ())


@pytest.mark.parametrize(
    "share",
    [
        Share(ports=(Port(published=0, target=80),)),
        Share(ports=(Port(published=80, target="80 }"),)),
        Share(ports=WEB, backends=("web.example",)),
        Share(virtual_addresses=(VirtualAddress(1, "10.0.0.1 }", ()),)),
        Share(virtual_addresses=(VirtualAddress(1, "10.0.0.1", ("10.0.0.2", "web")),)),
        Share((Endpoint(1, "10.0.0.1;", None),), is_replica=True),
    ],
)
def test_text_in_a_share_never_becomes_a_rule(share):
    with pytest.raises(ValueError):
        balancing.changes({"web": (NOTHING, share)})


def test_an_owners_id_never_becomes_a_rule():
    assert "ruleset" not in balancing.changes({"a; flush ruleset": (NOTHING, Share(ports=WEB))})


def test_a_change_of_backends_is_as_small_for_a_range_as_for_one_port():
    def script(ports):
        share = Share(ports=ports, backends=("10.213.0.2",))
        return balancing.changes({"web": (share, replace(share, backends=("10.213.0.3",)))})

    assert script(tuple(Port(published=port, target=port) for port in range(1, 16385))) == script(WEB)
    assert len(script(WEB).splitlines()) == 2


def test_a_move_changes_no_rule():
    here, there = (
        Share((Endpoint(1, "10.213.0.2", host),), is_replica=True) for host in (None, "10.212.0.2")
    )
    assert balancing.changes({"web.1": (here, there)}) == ""


def test_the_public_key_is_that_of_rfc_7748():
    private = bytes.fromhex("77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a")
    public = base64.b64decode(public_key(base64.b64encode(private).decode()))
    assert public.hex() == "8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a"


@pytest.mark.parametrize("key", ["", "AAAA", "not base64", "é"])
def test_a_malformed_key_is_refused(key):
    with pytest.raises(InvalidInput):
        public_key(key)


def test_the_private_key_stays_out_of_logs():
    key = generate_private_key()
    assert key not in repr(replace(PLAN, tunnel=Tunnel(key, 51820, "10.212.0.1", "10.212.0.0/17", 1420, ())))


@given(keys, st.dictionaries(keys, st.tuples(addresses, st.integers(0, 2**40), st.integers(0, 2**40))))
def test_wireguard_gos_report_is_read(private_key, peers):
    lines, expected = [f"private_key={private_key.hex()}", "listen_port=51820", "from_the_future=1"], {}
    for key, (address, handshake, received) in peers.items():
        lines += [f"public_key={key.hex()}", f"endpoint={address}:7", f"last_handshake_time_sec={handshake}"]
        lines += [f"rx_bytes={received}", "persistent_keepalive_interval=25", f"allowed_ip={address}/32"]
        state = PeerState(f"{address}:7", [f"{address}/32"], 25, handshake, received)
        expected[base64.b64encode(key).decode()] = state
    assert parse_userspace_state(lines) == DeviceState(
        base64.b64encode(private_key).decode(), 51820, expected
    )
