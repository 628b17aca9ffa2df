"""Restarts, repairs and changes of plan."""

import select
from pathlib import Path

import dns.message
import dns.query
import pytest
from msgspec.structs import replace

from swarm.errors import HostError, InvalidInput, NotFound
from swarm.overlay import names
from swarm.overlay.plan import mac_address
from swarm.overlay.wireguard import generate_private_key
from tests.cluster.namespaces import ECHO_PORT
from tests.cluster.overlay_rig import (
    BEFORE_WIREGUARDS_RETRY,
    INITIATION,
    OUTSIDE,
    Guest,
    Node,
    is_wireguard,
    running_rig,
)


@pytest.fixture
def rig(tmp_path):
    with running_rig(tmp_path, nodes=2) as rig:
        yield rig


@pytest.fixture
def web(rig):
    web = rig.add_guest("web", rig.nodes[0])
    rig.serve("site", web, publish=[8080])
    rig.apply()
    return web


def our_links(node):
    return {name: link["ifindex"] for name, link in node.links().items() if names.is_ours(name)}


def resolves(guest, name):
    with guest.entered():
        return bool(dns.query.udp(dns.message.make_query(name, "A"), guest.gateway, timeout=10).answer)


def apply_under_steady_traffic(rig, node, *guests):
    ends = [guest.udp(guest.address) for guest in guests]
    node.send("apply", rig.plan(node))
    while not select.select([node.agent.stdout], [], [], 0.001)[0]:
        for sender, receiver in (ends, reversed(ends)):
            sender.sendto(b"steady", receiver.getsockname())
            assert receiver.recv(100) == b"steady"
    node.receive()


def test_an_upgrade_from_the_first_releases_rules_cuts_nothing(rig, web):
    n1, n2 = rig.nodes
    far = rig.add_guest("far", n2)
    n1.kill_agent()
    n1.run("nft", "-f", Path(__file__).with_name("first_release.nft"))
    conversations = [far.call(web.address), web.call(far.address), web.call(OUTSIDE)]
    conversations += [rig.outside.call(node.address, 8080) for node in rig.nodes]
    web.is_replica = far.is_replica = True
    n1.start_agent()
    apply_under_steady_traffic(rig, n1, far, web)
    assert "port_8080" not in n1.run("nft", "list ruleset")
    assert all(conversation.echoes(bytes(100_000)) for conversation in conversations)


def test_a_restarted_agent_adopts_everything_and_loses_no_packet(rig, web):
    n1, n2 = rig.nodes
    far = rig.add_guest("far", n2)
    conversation = rig.outside.call(n1.address, 8080)
    assert far.call(web.address).echoes()
    before = our_links(n1), n1.wireguard_go()
    underlay, sender, receiver = rig.switch.capture("n1"), far.udp(), web.udp(web.address)

    n1.kill_agent()
    n1.start_agent()
    n1.send("apply", rig.plan(n1))
    while not select.select([n1.agent.stdout], [], [], 0.001)[0]:
        sender.sendto(b"steady", receiver.getsockname())
        assert receiver.recv(100) == b"steady"
        assert not any(is_wireguard(frame, INITIATION) for frame in underlay()), "a new handshake"
    n1.receive()

    assert (our_links(n1), n1.wireguard_go()) == before
    assert conversation.echoes()
    assert resolves(web, "far")


def test_a_restarted_agent_removes_what_the_plan_has_lost(rig, web):
    n1, n2 = rig.nodes
    far, other = rig.add_guest("far", n2), rig.add_guest("other", n1, vni=2)
    n2.serve_echo()
    assert n1.call(n2.tunnel_address).echoes()
    n1.kill_agent()
    n1.start_agent()
    rig.guests, rig.services, rig.nodes = [web], {}, [n1]
    rig.apply()
    n1.ask("remove_taps_except", [(1, web.address)])
    n1.ask("settle")

    assert our_links(n1).keys() == {"ign-b1", "ign-x1", n1.tunnel_interface, names.tap_name(1, web.address)}
    tables = n1.run("bridge", "fdb") + n1.run("ip", "neighbour") + n1.run("nft", "list ruleset")
    assert mac_address(web.address) in tables
    for stale in (mac_address(far.address), mac_address(n2.segment_address), other.gateway, "8080"):
        assert stale not in tables
    with pytest.raises(OSError):  # refused by the kernel's WireGuard, ignored by wireguard-go
        n1.call(n2.tunnel_address, patience=0.3)


def test_a_move_runs_no_nft_and_makes_no_link(rig, web):
    n1, n2 = rig.nodes
    web.run_on(n2)
    before = [(node.run("nft", "--handle", "list ruleset"), our_links(node)) for node in rig.nodes]
    web.node = n2
    rig.apply()
    for node in rig.nodes:
        node.ask("check")
    assert [(node.run("nft", "--handle", "list ruleset"), our_links(node)) for node in rig.nodes] == before
    assert n1.call(web.address).echoes()


def test_check_puts_back_rules_links_and_wireguard(rig, web):
    n1, n2 = rig.nodes
    conversation = rig.outside.call(n2.address, 8080)
    for damage in (
        lambda: n1.run("nft", "flush ruleset"),
        lambda: n1.run("nft", "flush table inet ignite"),
        lambda: n1.run("sysctl", "-qw", "net.ipv4.ip_forward=0"),
        lambda: n1.ip("link del ign-x1"),
        lambda: n1.ip("link del ign-b1"),
        lambda: n1.ip("link set ign-b1 down"),
        lambda: n1.ip(f"link del {n1.tunnel_interface}"),
        n1.lose_tunnel,
    ):
        damage()
        n1.ask("check")
        assert conversation.echoes()
        assert rig.outside.call(n1.address, 8080).echoes()
        assert resolves(web, "web")


def test_a_tap_waits_for_its_new_network_and_outlives_a_flush(rig, web):
    node, newcomer = web.node, Guest("newcomer", 2, "10.213.2.2", web.node, rig)
    rig.guests.append(newcomer)
    newcomer.plug_into(node.open_port(node.ask("create_tap_early", rig.plan(node), 2, newcomer.address)))
    assert resolves(newcomer, "newcomer")

    late = Guest("late", 1, "10.213.1.99", node, rig)
    rig.guests.append(late)
    rig.apply()
    node.run("nft", "flush ruleset")
    late.run_on(node)
    node.ask("settle")
    assert late.call(node.address, 8080).echoes()


def test_networks_come_and_go_without_a_reload_of_the_rules(rig, web):
    node = web.node
    before = node.run("nft", "--handle", "list ruleset")
    rig.internal.add(3)
    guests = [rig.add_guest(f"guest{vni}", node, vni=vni) for vni in (2, 3)]
    assert all(resolves(guest, guest.name) for guest in guests)
    assert guests[0].call(OUTSIDE).echoes()
    for guest in guests:
        rig.remove(guest)
    assert node.run("nft", "--handle", "list ruleset") == before
    assert not {"ign-b2", "ign-x3"} & our_links(node).keys()


def test_a_node_that_joins_or_leaves_loses_the_others_no_packet(rig, web):
    n1, n2 = rig.nodes
    far = rig.add_guest("far", n2)
    for nodes in ([n1, n2, Node(3, rig)], [n1, n2]):
        rig.nodes = nodes
        for node in nodes:
            apply_under_steady_traffic(rig, node, far, web)
        assert rig.outside.call(nodes[-1].address, 8080).echoes()


DOCKER = "{0} -N DOCKER-USER; {0} -A FORWARD -j DOCKER-USER; {0} -P FORWARD DROP"
NATIVE = "nft 'add table inet own; add chain inet own out { type filter hook forward priority 10; };"


def test_doctor_notices_a_firewall_that_drops_our_packets_and_its_remedy_works(rig, web):
    node = web.node

    def verdict():
        (check,) = node.ask("check_firewall")
        return check

    assert verdict()["status"] == "ok"
    for status, script in [
        ("failed", DOCKER.format("iptables-nft")),
        ("failed", DOCKER.format("iptables-legacy")),
        ("failed", NATIVE + " add rule inet own out counter reject'"),
        ("warning", "iptables-nft -A INPUT -i eth0 -j ACCEPT; iptables-nft -A INPUT -j REJECT"),
    ]:
        node.run("sh", "-ec", script)
        check = verdict()
        assert check["status"] == status
        with pytest.raises(OSError):
            web.call(*((OUTSIDE, ECHO_PORT) if status == "failed" else (web.gateway, 53)), patience=0.1)
        node.run("sh", "-ec", check["remedy"].split("`")[1])
        assert verdict()["status"] == "ok"
        assert web.call(OUTSIDE).echoes()
        assert rig.outside.call(rig.nodes[1].address, 8080).echoes()
        assert resolves(web, "web")


def test_a_lone_node_has_no_tunnel_and_joins_under_a_running_guest(rig):
    n1, n2 = rig.nodes
    rig.joined = False
    web = rig.add_guest("web", n1)
    rig.serve("site", web, publish=[8080])
    rig.apply()
    conversations = [rig.outside.call(n1.address, 8080), web.call(OUTSIDE)]
    assert resolves(web, "web")
    assert n1.ask("wireguard") is None
    assert [line.split()[3] for line in n1.run("ss", "-Hlun").splitlines()] == ["10.213.1.1%ign-b1:15353"]

    rig.joined = True
    rig.apply()
    assert n1.ask("wireguard") in ("kernel", "wireguard-go")
    assert rig.outside.call(n2.address, 8080).echoes()
    assert all(conversation.echoes() for conversation in conversations)

    process, rig.joined = n1.wireguard_go(), False
    rig.apply()
    assert our_links(n1).keys() == {"ign-b1", names.tap_name(1, web.address)}
    assert process is None or not process.is_running()
    assert not names.control_socket(n1.tunnel_interface).exists()
    assert all(conversation.echoes() for conversation in conversations)


def test_keys_addresses_and_the_mtu_may_change_under_running_guests(rig, web):
    n1, n2 = rig.nodes
    near, far = rig.add_guest("near", n1), rig.add_guest("far", n2)
    n1.private_key, n1.tunnel_address, n1.segment_address = (
        generate_private_key(),
        "10.212.0.9",
        "10.212.128.9",
    )
    rig.mtu = 1300
    rig.apply()
    assert n1.links()["ign-b1"]["mtu"] == 1170
    assert n1.call(far.address).seen_as == "10.212.128.9"
    assert "10.212.128.1/" not in n1.run("ip", "address")
    for client, address, port in [
        (near, web.address, ECHO_PORT),
        (far, web.address, ECHO_PORT),
        (rig.outside, n2.address, 8080),
    ]:
        assert client.call(address, port).echoes(bytes(100_000))


def test_a_segment_may_change_its_subnet(rig):
    node = rig.nodes[0]
    layout = rig.layout(node)
    node.ask("apply", (layout, {}))
    moved = replace(layout.segments[0], subnet="10.214.0.0/16", gateway="10.214.0.1")
    node.ask("apply", (replace(layout, segments=(moved,)), {}))
    state = node.run("ip", "route", "show", "table", "all") + node.run("ss", "-lun")
    assert "10.214.0.0/16 dev ign-b1" in state
    assert "10.214.0.1%ign-b1" in state
    assert "10.213." not in state


def test_a_reused_address_is_reachable_at_once(rig, web):
    n1, n2 = rig.nodes
    client = rig.add_guest("client", n1)
    assert client.call(web.address).server == "web"
    rig.remove(web)
    rig.add_guest("heir", n2, address=web.address)
    assert client.call(web.address).server == "heir"


def test_a_node_with_fresh_wireguard_state_is_reached_without_speaking_first(rig):
    n1, n2 = rig.nodes
    n1.serve_echo()
    rig.apply()
    assert n2.call(n1.tunnel_address).echoes()
    n1.kill_agent()
    n1.lose_tunnel()
    n1.start_agent()
    n1.ask("apply", rig.plan(n1))
    assert n2.call(n1.tunnel_address, patience=BEFORE_WIREGUARDS_RETRY).echoes()


def test_a_taken_port_is_named_and_the_next_apply_recovers(rig):
    n1, n2 = rig.nodes
    n2.serve_echo()
    with n1.udp(port=51820), pytest.raises(HostError, match="UDP port 51820 is taken"):
        n1.ask("apply", rig.plan(n1))
    rig.apply()
    assert n1.call(n2.tunnel_address).echoes()


def test_bad_requests_are_refused_and_leave_no_tap(rig, web):
    node = web.node
    before = our_links(node)
    with pytest.raises(NotFound, match="segment 7"):
        node.ask("create_tap", 7, "10.213.7.2")
    with pytest.raises(InvalidInput):
        node.ask("create_tap", 1, "nonsense")
    rig.serve("bad", publish=[70000])
    with pytest.raises(InvalidInput, match="70000"):
        node.ask("apply", rig.plan(node))
    assert node.ask("create_tap", 1, web.address) in before
    assert our_links(node) == before
    assert rig.outside.call(node.address, 8080).echoes()


def test_the_underlay_is_described_without_our_own_links(rig, web):
    node = web.node
    eth0 = {"address": node.address, "prefix_length": 24, "interface": "eth0", "mtu": 1500}
    assert node.ask("local_addresses") == [eth0]
    for target in (None, OUTSIDE, node.address, "198.51.100.1"):
        assert node.ask("source_address_towards", target) == eth0
    assert node.ask("source_address_towards", "127.0.0.1") is None
    assert node.ask("overlapping_route", "10.0.0.0/8") is None
    assert node.ask("overlapping_route", "192.0.0.0/16") == "192.0.2.0/24"

    node.ip("route replace default dev eth0")
    assert node.ask("source_address_towards", None) == eth0
    node.ip("route del default")
    for target in (None, "198.51.100.1"):
        assert node.ask("source_address_towards", target) is None
