"""What must not get through. Each packet is also shown to arrive once our rules are gone."""

import socket
import struct

import dns.message
import dns.query
import pytest

from swarm.overlay.names import DNS_PORT, VXLAN_PORT
from swarm.overlay.plan import mac_address
from tests.cluster.overlay_rig import OUTSIDE, running_rig

VIRTUAL = "10.213.1.200"


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with running_rig(tmp_path_factory.mktemp("overlay"), nodes=2) as rig:
        n1, n2 = rig.nodes
        rig.web, rig.far = rig.add_guest("web", n1, is_replica=True), rig.add_guest("far", n2)
        rig.other = rig.add_guest("other", n1, vni=2)
        rig.internal.add(3)
        rig.vault, rig.keys = rig.add_guest("vault", n1, vni=3), rig.add_guest("keys", n2, vni=3)
        rig.serve("site", rig.web, publish=[8080], virtual=VIRTUAL)
        rig.serve("datagrams", rig.web, publish=[8080], protocol="udp")
        rig.serve("safe", rig.vault, publish=[8081])
        rig.serve("direct", rig.vault, publish=[8082], mode="host")
        rig.apply()
        for node in rig.nodes:  # the rules must hold without the kernel's own filter
            node.run("sysctl", "-qw", "net.ipv4.conf.all.rp_filter=0")
        for subnet in ("10.213.0.0/16", "10.212.0.0/16"):
            rig.outside.ip(f"route add {subnet} via {n1.address}")
        assert rig.far.call(rig.web.address).echoes()
        yield rig


def frame_for(mac, source, destination, port, payload, source_mac=None):
    udp = struct.pack("!HHHH", 9, port, 8 + len(payload), 0) + payload
    addresses = socket.inet_aton(source) + socket.inet_aton(destination)
    header = struct.pack("!BxHIBBH", 0x45, 20 + len(udp), 0, 64, socket.IPPROTO_UDP, 0) + addresses
    checksum = -sum(struct.unpack("!10H", header)) % 0xFFFF
    macs = bytes.fromhex((mac + (source_mac or mac_address(source))).replace(":", ""))
    return macs + b"\x08\x00" + header[:10] + checksum.to_bytes(2) + addresses + udp


def await_earlier_packets(node, sender):
    """Once a later one has been answered, they have met the rules."""
    if hasattr(sender, "gateway"):
        with sender.entered():
            dns.query.udp(dns.message.make_query(sender.name, "A"), sender.gateway, timeout=10)
    else:
        witness = node.udp(node.address)
        sender.udp().sendto(b"passed", witness.getsockname())
        assert witness.recv(100) == b"passed"


def assert_stopped_by_our_rules(node, sender, receiver, send):
    send(b"with the rules")
    await_earlier_packets(node, sender)
    node.run("nft", "flush ruleset")
    try:
        send(b"without them")
        assert receiver.recv(100) == b"without them"
    finally:
        node.ask("check")


@pytest.mark.parametrize("sender", ["outside", "other"])
def test_vxlan_is_refused_from_the_underlay_and_from_guests(rig, sender):
    node, receiver, source = rig.web.node, rig.web.udp(), getattr(rig, sender).udp()

    def send(payload):
        port = receiver.getsockname()[1]
        frame = frame_for(mac_address(rig.web.address), rig.far.address, rig.web.address, port, payload)
        source.sendto(struct.pack("!II", 1 << 27, 1 << 8) + frame, (node.address, VXLAN_PORT))

    assert_stopped_by_our_rules(node, getattr(rig, sender), receiver, send)


@pytest.mark.parametrize(
    ("sender", "target", "address"),
    [
        ("outside", "web", "10.213.1.10"),
        ("outside", "n1", "10.213.1.1"),
        ("outside", "n1", "10.212.128.1"),
        ("outside", "n1", "10.212.0.1"),
        ("web", "n1", "10.212.0.1"),
        ("other", "web", "10.213.1.10"),
        ("other", "n1", "10.213.1.1"),
        ("web", "vault", "10.213.3.13"),
        ("vault", "web", "10.213.1.10"),
        ("vault", "n1", "192.0.2.1"),
        ("vault", "n1", "10.213.3.1"),
        ("vault", "outside", OUTSIDE),
    ],
)
def test_addresses_are_closed_to_strangers(rig, sender, target, address):
    machines = {machine.name: machine for machine in (rig.outside, *rig.nodes, *rig.guests)}
    receiver, source = machines[target].udp(address), machines[sender].udp()
    assert_stopped_by_our_rules(
        rig.nodes[0], machines[sender], receiver, lambda data: source.sendto(data, receiver.getsockname())
    )


@pytest.mark.parametrize("sender", ["outside", "web"])
def test_nothing_is_routed_into_the_tunnel(rig, sender):
    n1, n2 = rig.nodes
    captured, source = n1.capture(n1.tunnel_interface), getattr(rig, sender).udp()
    receiver = n1.udp(n1.address)
    source.sendto(b"a marker", (n2.tunnel_address, 9))
    source.sendto(b"passed", receiver.getsockname())
    assert receiver.recv(100) == b"passed"
    assert n1.call(rig.far.address).echoes()
    packets = captured()
    assert packets
    assert not any(b"a marker" in packet for packet in packets)


@pytest.mark.parametrize(
    ("mac", "source", "destination"),
    [
        (mac_address("10.213.1.1"), "10.213.1.10", "127.0.0.1"),
        (mac_address("10.213.1.1"), "10.212.0.2", "192.0.2.1"),
        ("ff:ff:ff:ff:ff:ff", "10.213.1.10", "10.212.0.1"),
    ],
    ids=["to_loopback", "as_a_peer", "by_broadcast"],
)
def test_a_guests_own_frames_open_nothing_on_the_host(rig, mac, source, destination):
    node = rig.web.node
    receiver, card = node.udp(destination), rig.web.socket(socket.SOCK_RAW, socket.AF_PACKET)

    def send(payload):
        card.sendto(frame_for(mac, source, destination, receiver.getsockname()[1], payload), ("eth0", 0))

    assert_stopped_by_our_rules(node, rig.web, receiver, send)


@pytest.mark.parametrize(
    ("mac_of", "source"),
    [("10.213.1.11", "10.213.1.10"), ("10.213.1.10", "10.213.1.99"), ("10.213.1.99", "10.213.1.99")],
    ids=["mac", "address", "both"],
)
def test_a_guest_sends_only_as_itself(rig, mac_of, source):
    receiver, card = rig.far.udp(), rig.web.socket(socket.SOCK_RAW, socket.AF_PACKET)
    target = (mac_address(rig.far.address), source, rig.far.address, receiver.getsockname()[1])

    def send(payload):
        card.sendto(frame_for(*target, payload, mac_address(mac_of)), ("eth0", 0))

    assert_stopped_by_our_rules(rig.web.node, rig.web, receiver, send)


def test_arp_in_anothers_name_reaches_nobody(rig):
    node, card = rig.web.node, rig.web.socket(socket.SOCK_RAW, socket.AF_PACKET)
    own = bytes.fromhex(mac_address(rig.web.address).replace(":", ""))
    captured = node.capture("ign-b1")
    for claimed in (rig.far.address, rig.web.address):
        arp = struct.pack("!HHBBH6s4s6x4s", 1, 0x800, 6, 4, 2, own, socket.inet_aton(claimed), bytes(4))
        card.sendto(b"\xff" * 6 + own + b"\x08\x06" + arp, ("eth0", 0))
    await_earlier_packets(node, rig.web)
    senders = {socket.inet_ntoa(frame[28:32]) for frame in captured() if frame[12:14] == b"\x08\x06"}
    assert senders == {rig.web.address}


@pytest.mark.parametrize(
    ("sender", "address", "port"),
    [
        ("other", VIRTUAL, 7000),
        ("outside", VIRTUAL, 7000),
        ("vault", "10.213.3.1", 8080),
        ("vault", "10.212.128.2", 8080),
    ],
)
def test_a_service_is_closed_to_those_who_are_not_on_its_network(rig, sender, address, port):
    captured, machine = rig.web.capture("eth0"), getattr(rig, sender)
    machine.udp().sendto(b"a stranger", (address, port))
    await_earlier_packets(rig.nodes[0], machine)
    rig.far.udp().sendto(b"a neighbour", (VIRTUAL, 7000))
    assert rig.far.call(VIRTUAL).echoes()
    seen = b"".join(captured())
    assert b"a neighbour" in seen
    assert b"a stranger" not in seen


def test_an_internal_network_works_within_and_takes_published_ports(rig):
    assert rig.keys.call(rig.vault.address).echoes()
    for node in rig.nodes:
        assert rig.outside.call(node.address, 8081).server == "vault"
    assert rig.outside.call(rig.vault.node.address, 8082).seen_as == OUTSIDE


def test_dns_is_closed_to_the_underlay_even_without_rules(rig):
    node = rig.web.node
    node.run("nft", "flush ruleset")
    try:
        for address in (rig.web.gateway, node.address):
            with pytest.raises(ConnectionRefusedError):
                rig.outside.call(address, DNS_PORT)
    finally:
        node.ask("check")


def test_nothing_leaves_in_the_clear_while_the_tunnel_is_down(rig):
    node, receiver = rig.web.node, rig.outside.udp(OUTSIDE)
    captured = rig.switch.capture(node.name)
    node.ip(f"link set {node.tunnel_interface} down")
    node.run("nft", "flush ruleset")
    try:
        source = rig.web.udp()
        source.sendto(b"a marker", (rig.far.address, 9))
        source.sendto(b"passed", receiver.getsockname())
        assert receiver.recv(100) == b"passed"
        assert not any(b"a marker" in frame for frame in captured())
    finally:
        node.ask("check")
    assert rig.web.call(rig.far.address).echoes()
