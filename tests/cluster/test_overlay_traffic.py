"""What gets through, on three nodes whose underlay has an MTU of 1400."""

import os

import dns.message
import dns.query
import dns.rcode
import dns.rrset
import pytest

from swarm.overlay.plan import mac_address
from tests.cluster.overlay_rig import OUTSIDE, running_rig

BULK = os.urandom(300_000)


@pytest.fixture(scope="module", params=[1, 0], ids=["br_netfilter", "plain_bridges"])
def rig(request, tmp_path_factory):
    with running_rig(tmp_path_factory.mktemp("overlay"), nodes=3, mtu=1400) as rig:
        n1, n2, _ = rig.nodes
        for node in rig.nodes:
            node.run("sysctl", "-eqw", f"net.bridge.bridge-nf-call-iptables={request.param}")
        rig.web, rig.near = rig.add_guest("web", n1), rig.add_guest("near", n1)
        rig.far = rig.add_guest("far", n2)
        rig.other = rig.add_guest("other", n1, vni=2)
        rig.serve("one", rig.web, publish=[8080])
        rig.serve("two", rig.web, rig.far, publish=[8081])
        rig.serve("none", publish=[8082])
        rig.apply()
        yield rig


def test_guests_talk_directly_on_one_node_and_across_nodes(rig):
    for client in (rig.near, rig.far):
        conversation = client.call(rig.web.address)
        assert (conversation.server, conversation.seen_as) == ("web", client.address)
        assert conversation.echoes(BULK)


def test_fragmented_datagrams_cross_nodes(rig):
    receiver = rig.web.udp()
    rig.far.udp().sendto(BULK[:5000], (rig.web.address, receiver.getsockname()[1]))
    assert receiver.recv(9000) == BULK[:5000]


def test_the_underlay_carries_neither_plaintext_nor_fragments(rig):
    captured = rig.switch.capture("n1")
    assert rig.far.call(rig.web.address).echoes(b"a marker " * 1000)
    packets = [frame[14:] for frame in captured() if frame[12:14] == b"\x08\x00"]
    assert sum(map(len, packets)) > 18000
    assert not any(b"a marker" in packet for packet in packets)
    assert not any(int.from_bytes(packet[6:8]) & 0x3FFF for packet in packets)


def test_a_node_reaches_any_guest_from_its_segment_address(rig):
    for node in rig.nodes:
        assert node.call(rig.web.address).seen_as == node.segment_address


def test_arp_is_answered_on_the_guests_own_node(rig):
    rig.web.ip("neighbour flush all")
    captured = rig.nodes[0].capture("ign-x1")
    rig.web.call(OUTSIDE), rig.web.call(rig.far.address), rig.nodes[0].call(rig.web.address)
    known = rig.web.run("ip", "neighbour")
    for address in (rig.web.gateway, rig.far.address, rig.nodes[0].segment_address):
        assert f"{address} dev eth0 lladdr {mac_address(address)}" in known
    assert {frame[12:14] for frame in captured()} == {b"\x08\x00"}


def test_guests_reach_the_outside_behind_their_node(rig):
    conversation = rig.far.call(OUTSIDE)
    assert conversation.seen_as == rig.far.node.address
    assert conversation.echoes(BULK)


def test_the_segment_size_is_clamped_for_a_guest_whose_mtu_is_too_large(rig):
    rig.near.ip(f"route add {OUTSIDE} via {rig.near.gateway} advmss 1460")
    captured = rig.outside.capture("eth0")
    rig.near.call(OUTSIDE)
    rig.near.ip(f"route del {OUTSIDE}")
    (syn,) = (frame for frame in captured() if frame[12:14] == b"\x08\x00" and frame[47] == 0x02)
    assert syn[54:58] == b"\x02\x04" + (1270 - 40).to_bytes(2)


def test_a_published_port_answers_on_every_node_from_everywhere(rig):
    for node in rig.nodes:
        for client, address in [(rig.outside, node.address), (node, node.address), (node, "127.0.0.1")]:
            conversation = client.call(address, 8080)
            assert (conversation.server, conversation.seen_as) == ("web", node.segment_address)
            assert conversation.echoes(BULK)


def test_guests_reach_published_ports_their_own_included(rig):
    for guest in rig.guests:
        for address in (guest.gateway, *(node.address for node in rig.nodes), rig.nodes[2].segment_address):
            conversation = guest.call(address, 8080)
            assert conversation.server == "web"
            assert conversation.echoes(BULK[:20000])


def test_backends_take_turns(rig):
    servers = [rig.outside.call(rig.nodes[2].address, 8081).server for _ in range(4)]
    assert servers in (["web", "far"] * 2, ["far", "web"] * 2)


def test_a_port_without_backends_refuses_even_if_the_host_listens_there(rig):
    node = rig.nodes[0]
    node.serve_echo(8082)
    for client, address in [(rig.outside, node.address), (node, "127.0.0.1"), (rig.web, rig.web.gateway)]:
        with pytest.raises(ConnectionRefusedError):
            client.call(address, 8082)


def test_publishing_leaves_the_tunnels_own_ports_alone(rig):
    n1, n2, _ = rig.nodes
    n1.serve_echo(8080)
    assert n2.call(n1.tunnel_address, 8080).server == "n1"


def test_changing_and_withdrawing_a_port_keeps_its_connections(rig):
    address, conversations = rig.nodes[2].address, []
    for backend in (rig.web, rig.far):
        rig.serve("changing", backend, publish=[9000])
        rig.apply()
        conversations.append(rig.outside.call(address, 9000))
    del rig.services["changing"]
    rig.apply()
    assert [each.server for each in conversations if each.echoes()] == ["web", "far"]
    with pytest.raises(ConnectionRefusedError):
        rig.outside.call(address, 9000)


def resolve(guest, name, ask=dns.query.udp):
    with guest.entered():
        return ask(dns.message.make_query(name, "A"), guest.gateway, timeout=10)


@pytest.mark.parametrize("ask", [dns.query.udp, dns.query.tcp])
def test_names_resolve_within_their_segment(rig, ask):
    assert [record.address for record in resolve(rig.far, "WEB", ask).answer[0]] == [rig.web.address]
    assert resolve(rig.other, "other", ask).answer
    assert resolve(rig.other, "web", ask).rcode() == dns.rcode.NXDOMAIN


def test_other_names_go_to_the_hosts_resolver(rig):
    client = rig.web.udp()
    with rig.outside.udp(OUTSIDE, 53) as resolver:
        client.sendto(dns.message.make_query("shop.example", "A").to_wire(), (rig.web.gateway, 53))
        query, sender = resolver.recvfrom(512)
        reply = dns.message.make_response(dns.message.from_wire(query))
        reply.answer.append(dns.rrset.from_text("shop.example.", 60, "IN", "A", "198.51.100.7"))
        resolver.sendto(reply.to_wire(), sender)
    assert client.recvfrom(512) == (reply.to_wire(), (rig.web.gateway, 53))


def test_connections_survive_moves_to_and_from_every_node(rig):
    n1, n2, n3 = rig.nodes
    conversations = [rig.near.call(rig.web.address), rig.far.call(rig.web.address)]
    conversations += [rig.web.call(rig.far.address), rig.near.call(rig.near.gateway, 8080)]
    for node in rig.nodes:
        conversations += [
            rig.outside.call(node.address, 8080),
            node.call("127.0.0.1", 8080),
            node.call(rig.web.address),
        ]
    for node in (n2, n3, n1, n3, n2, n1):
        for conversation in conversations:
            conversation.connection.sendall(b"in flight")
        rig.move(rig.web, node)
        for conversation in conversations:
            assert conversation.connection.recv(100) == b"in flight"
            assert conversation.echoes(BULK[:20000])
        assert rig.outside.call(n1.address, 8080).server == "web"


def test_a_connection_through_nat_is_reset_after_a_move(rig):
    home, conversation = rig.far.node, rig.far.call(OUTSIDE)
    rig.move(rig.far, rig.nodes[2])
    with pytest.raises(ConnectionResetError):
        conversation.echoes()
    rig.move(rig.far, home)


def test_a_tap_on_the_destination_may_send_but_attracts_nothing(rig):
    n3 = rig.nodes[2]
    tap = n3.open_port(n3.ask("create_tap", 1, rig.web.address))
    try:
        macs = bytes.fromhex((mac_address(rig.far.address) + mac_address(rig.web.address)).replace(":", ""))
        sent = rig.web.capture("eth0")
        receiver = rig.far.udp()
        rig.web.udp().sendto(b"again", (rig.far.address, receiver.getsockname()[1]))
        assert receiver.recv(100) == b"again"
        (frame,) = (frame for frame in sent() if frame.startswith(macs) and frame.endswith(b"again"))
        os.write(tap, frame)
        assert receiver.recv(100) == b"again"

        assert n3.call(rig.web.address).echoes()
        with pytest.raises(BlockingIOError):
            os.read(tap, 2000)
    finally:
        os.close(tap)
        n3.ask("remove_tap", 1, rig.web.address)
