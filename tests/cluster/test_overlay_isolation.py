"""What must not get through. Each packet is also shown to arrive once our rules are gone."""

import socket
import struct

import pytest

from swarm.overlay.names import DNS_PORT, VXLAN_PORT
from swarm.overlay.plan import mac_address
from tests.cluster.overlay_rig import OUTSIDE, running_rig


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with running_rig(tmp_path_factory.mktemp("overlay"), nodes=2) as rig:
        n1, n2 = rig.nodes
        rig.web, rig.far = rig.add_guest("web", n1), rig.add_guest("far", n2)
        rig.other = rig.add_guest("other", n1, vni=2)
        for node in rig.nodes:  # the rules must hold without the kernel's own filter
            node.run("sysctl", "-qw", "net.ipv4.conf.all.rp_filter=0")
        for subnet in ("10.213.0.0/16", "10.212.0.0/16"):
            rig.outside.ip(f"route add {subnet} via {n1.address}")
        assert rig.far.call(rig.web.address).echoes()
        yield rig


def frame_for(mac, source, destination, port, payload):
    udp = struct.pack("!HHHH", 9, port, 8 + len(payload), 0) + payload
    addresses = socket.inet_aton(source) + socket.inet_aton(destination)
    header = struct.pack("!BxHIBBH", 0x45, 20 + len(udp), 0, 64, socket.IPPROTO_UDP, 0) + addresses
    checksum = -sum(struct.unpack("!10H", header)) % 0xFFFF
    macs = bytes.fromhex((mac + mac_address(source)).replace(":", ""))
    return macs + b"\x08\x00" + header[:10] + checksum.to_bytes(2) + addresses + udp


def assert_stopped_by_our_rules(node, sender, receiver, send):
    send(b"with the rules")
    witness = node.udp(node.address)  # once this has arrived, the first packet has met the rules
    sender.udp().sendto(b"passed", witness.getsockname())
    assert witness.recv(100) == b"passed"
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
