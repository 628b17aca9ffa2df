"""Virtual addresses and published ports, and what becomes of their connections."""

import os
import socket
from types import SimpleNamespace

import dns.message
import pytest

from swarm.overlay.names import tap_name
from tests.cluster.namespaces import ECHO_PORT
from tests.cluster.overlay_rig import running_rig
from tests.cluster.static_programs import LOOKUP, build_static
from tests.harness.waiting import eventually

BULK = os.urandom(100_000)
VIRTUAL = "10.213.1.200"


@pytest.fixture(
    scope="module", params=[pytest.param(1, marks=pytest.mark.long), 0], ids=["br_netfilter", "plain_bridges"]
)
def shared_rig(request, tmp_path_factory):
    with running_rig(tmp_path_factory.mktemp("overlay"), nodes=3, mtu=1400) as rig:
        n1, n2, _ = rig.nodes
        for node in rig.nodes:
            node.run("sysctl", "-eqw", f"net.bridge.bridge-nf-call-iptables={request.param}")
        rig.a, rig.b = rig.add_guest("a", n1, is_replica=True), rig.add_guest("b", n2, is_replica=True)
        rig.client = rig.add_guest("client", n1)
        yield rig


@pytest.fixture
def rig(shared_rig):
    shared_rig.services.clear()
    serve(shared_rig, shared_rig.a, shared_rig.b)
    return shared_rig


def serve(rig, *backends, **options):
    rig.serve("web", *backends, **{"virtual": VIRTUAL, **options})
    rig.apply()


def exchange(client, message=b"hello"):
    """Who answers a connected UDP socket, and whom it sees."""
    client.send(message)
    server, seen_as, echo = client.recv(1 << 16).split(b" ", 2)
    assert echo == message
    return server.decode(), seen_as.decode()


def datagrams(machine, address, port=ECHO_PORT):
    client = machine.udp()
    client.connect((address, port))
    return client


def assert_is_reset_while_waiting(conversation):
    with pytest.raises(ConnectionResetError):
        conversation.connection.recv(1)


def test_replicas_take_turns_and_see_the_client(rig):
    conversations = [rig.client.call(VIRTUAL) for _ in range(4)]
    assert [each.server for each in conversations] in (["a", "b"] * 2, ["b", "a"] * 2)
    assert {each.seen_as for each in conversations} == {rig.client.address}
    assert all(each.echoes(BULK) for each in conversations)
    answers = {exchange(datagrams(rig.client, VIRTUAL), BULK[:5000]) for _ in range(2)}
    assert answers == {("a", rig.client.address), ("b", rig.client.address)}
    assert rig.nodes[2].call(VIRTUAL).echoes()


def test_a_replica_reaches_its_own_service(rig):
    conversations = [rig.a.call(VIRTUAL) for _ in range(2)]
    assert {(each.server, each.seen_as) for each in conversations} == {("a", VIRTUAL), ("b", rig.a.address)}
    assert all(each.echoes(BULK) for each in conversations)
    assert {exchange(datagrams(rig.b, VIRTUAL))[0] for _ in range(2)} == {"a", "b"}


def test_direct_connections_with_replicas_work_in_both_directions(rig):
    for client, server in [(rig.client, rig.b), (rig.b, rig.client), (rig.a, rig.b), (rig.a, rig.client)]:
        conversation = client.call(server.address)
        assert conversation.seen_as == client.address
        assert conversation.echoes(BULK)
        assert exchange(datagrams(client, server.address), BULK[:5000]) == (server.name, client.address)


def test_one_source_port_can_call_a_replica_both_directly_and_through_its_service(rig):
    serve(rig, rig.b)
    for address in (VIRTUAL, rig.b.address):
        connection = rig.client.socket()
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        connection.bind(("0.0.0.0", 40000))
        connection.connect((address, ECHO_PORT))
        assert connection.recv(100).startswith(b"b ")


def test_a_service_without_replicas_refuses_at_once(rig):
    serve(rig, publish=[5300], protocol="udp")
    with pytest.raises(ConnectionRefusedError):
        rig.client.call(VIRTUAL)
    for client in (datagrams(rig.client, VIRTUAL), datagrams(rig.outside, rig.nodes[0].address, 5300)):
        with pytest.raises(ConnectionRefusedError):
            exchange(client)


def test_a_replica_out_of_rotation_keeps_its_connections_and_loses_its_datagrams(rig):
    n3 = rig.nodes[2]
    serve(rig, rig.a, publish=[5300], protocol="udp")
    conversation = rig.client.call(VIRTUAL)
    clients = [datagrams(rig.client, VIRTUAL), datagrams(rig.outside, n3.address, 5300)]
    clients += [datagrams(n3, "127.0.0.1", 5300), datagrams(n3, n3.address, 5300)]
    assert {exchange(client)[0] for client in clients} == {"a"}
    serve(rig, rig.b, publish=[5300], protocol="udp")
    assert {exchange(client)[0] for client in clients} == {"b"}
    assert conversation.echoes()
    assert rig.client.call(VIRTUAL).server == "b"


def test_datagrams_follow_a_change_that_came_while_the_agent_was_away(rig):
    serve(rig, rig.a)
    client = datagrams(rig.client, VIRTUAL)
    assert exchange(client)[0] == "a"
    rig.client.node.kill_agent()
    rig.client.node.start_agent()
    serve(rig, rig.b)
    assert exchange(client)[0] == "b"


def test_datagrams_follow_the_publishing_and_withdrawal_of_a_port(rig):
    client = datagrams(rig.outside, rig.nodes[2].address, 5301)
    for _ in range(2):
        with pytest.raises(ConnectionRefusedError):
            exchange(client)
        serve(rig, rig.a, publish=[5301], protocol="udp")
        assert exchange(client)[0] == "a"
        serve(rig, rig.a)


def test_datagrams_that_began_during_a_firewall_reload_find_their_port_after_it(rig):
    node = rig.nodes[2]
    serve(rig, rig.a, publish=[5302], protocol="udp")
    tracking = "add table ip own; add chain ip own in { type filter hook input priority 0; };"
    node.run("nft", f"flush ruleset; {tracking} add rule ip own in ct state invalid drop")
    client = datagrams(rig.outside, node.address, 5302)
    with pytest.raises(ConnectionRefusedError):
        exchange(client)
    node.run("nft", "delete table ip own")
    node.ask("check")
    assert exchange(client)[0] == "a"


def test_a_change_of_a_published_port_53_spares_the_guests_own_queries(rig):
    node, asker = rig.client.node, datagrams(rig.client, rig.client.gateway, 53)
    asker.send(dns.message.make_query("a", "A").to_wire())
    assert asker.recv(512)
    serve(rig, rig.a, publish=[53], protocol="udp")
    assert f"sport={asker.getsockname()[1]} dport=53 " in node.run("cat", "/proc/net/nf_conntrack")


def test_host_mode_keeps_the_clients_address_and_stays_on_the_node(rig):
    n1, n2, n3 = rig.nodes
    rig.serve("datagrams", rig.a, rig.b, publish=[8090], mode="host", protocol="udp")
    serve(rig, rig.a, rig.b, publish=[8090], mode="host")
    for node, server in [(n1, "a"), (n1, "a"), (n2, "b")]:
        conversation = rig.outside.call(node.address, 8090)
        assert (conversation.server, conversation.seen_as) == (server, "192.0.2.200")
        assert conversation.echoes(BULK)
        assert exchange(datagrams(rig.outside, node.address, 8090)) == (server, "192.0.2.200")
    for client, address in [
        (n1, "127.0.0.1"),
        (n1, n1.address),
        (rig.client, n1.address),
        (rig.a, n1.address),
    ]:
        assert client.call(address, 8090).echoes()
    with pytest.raises(ConnectionRefusedError):
        rig.outside.call(n3.address, 8090)


@pytest.mark.long
def test_the_largest_range_is_published(rig):
    serve(rig, rig.a, publish=range(10000, 10000 + 16384))
    for port in (10000, 20000, 26383):
        assert rig.outside.call(rig.nodes[1].address, port).server == "a"
    with pytest.raises(ConnectionRefusedError):
        rig.outside.call(rig.nodes[1].address, 26384)


@pytest.mark.parametrize("mover", ["client", "a"])
def test_calls_of_a_virtual_address_survive_moves_of_either_end(rig, mover):
    n1, n2, n3 = rig.nodes
    conversations = [client.call(VIRTUAL) for client in (rig.client, rig.a, rig.b) for _ in range(2)]
    flow = datagrams(rig.client, VIRTUAL)
    first = exchange(flow)
    for node in (n2, n3, n1):
        rig.move(getattr(rig, mover), node)
        assert all(conversation.echoes(BULK[:20000]) for conversation in conversations)
        assert exchange(flow) == first


@pytest.mark.parametrize("others", [0, 2000], ids=["quiet", "flooded"])
def test_a_move_carries_exactly_the_calls_that_are_open_at_its_pause(rig, others):
    node, noise = rig.client.node, rig.outside.udp()
    kept, closed = rig.client.call(VIRTUAL), rig.client.call(VIRTUAL)
    node.ask("begin_departure", [rig.client.address])
    for port in range(others):
        noise.sendto(b"", (node.address, 20000 + port))
    late, direct = rig.client.call(VIRTUAL), rig.client.call(rig.b.address)
    closed.connection.shutdown(socket.SHUT_WR)
    assert closed.connection.recv(1) == b""
    assert kept.echoes()
    carried = {
        request[1] for protocol, request, *_ in node.ask("end_departure") if protocol == socket.IPPROTO_TCP
    }
    ports = [each.connection.getsockname()[1] for each in (kept, late, closed, direct)]
    assert [port in carried for port in ports] == [True, True, False, False]


def test_the_hosts_ipv6_traffic_does_not_disturb_a_move(rig):
    node, kept = rig.client.node, rig.client.call(VIRTUAL)
    node.ask("begin_departure", [rig.client.address])
    node.socket(socket.SOCK_DGRAM, socket.AF_INET6).sendto(b"", ("::1", 9))
    assert kept.connection.getsockname()[1] in {request[1] for _, request, *_ in node.ask("end_departure")}


def test_a_translation_carried_ahead_disturbs_nothing_if_the_move_is_called_off(rig):
    n1, n2, _ = rig.nodes
    serve(rig, rig.b)
    conversation = rig.a.call(VIRTUAL)
    n2.ask("create_tap", 1, rig.a.address)
    n2.ask("take_over", n1.ask("portable_flows", [rig.a.address]))
    assert conversation.echoes(BULK)
    n2.ask("remove_tap", 1, rig.a.address)
    n2.ask("settle")
    assert n2.ask("portable_flows", [rig.a.address]) == []
    assert conversation.echoes(BULK)


def test_a_connection_in_host_mode_is_reset_when_its_replica_moves(rig):
    n1, _, n3 = rig.nodes
    serve(rig, rig.a, publish=[8090], mode="host")
    direct, balanced = rig.outside.call(n1.address, 8090), rig.client.call(VIRTUAL)
    rig.move(rig.a, n3)
    n1.ask("end_translations", 1, rig.a.address)
    assert_is_reset_while_waiting(direct)
    assert balanced.echoes()
    rig.move(rig.a, n1)


def test_waiting_clients_are_reset_when_their_replica_dies(rig):
    n3 = rig.nodes[2]
    doomed = rig.add_guest("doomed", rig.nodes[1], is_replica=True)
    serve(rig, doomed, publish=[8080])
    waiting = [rig.client.call(VIRTUAL), rig.outside.call(n3.address, 8080), n3.call("127.0.0.1", 8080)]
    rig.serve("web", rig.a, virtual=VIRTUAL, publish=[8080])
    rig.remove(doomed)
    for conversation in waiting:
        assert_is_reset_while_waiting(conversation)


def test_a_removed_service_finishes_its_connections_and_then_resets_them(rig):
    conversation, node = rig.client.call(VIRTUAL), rig.client.node
    rig.services.clear()
    rig.apply()
    rig.client.ip("neighbour flush all")
    assert conversation.echoes()
    with pytest.raises(ConnectionRefusedError):
        rig.client.call(VIRTUAL)
    node.ask("check")
    assert_is_reset_while_waiting(conversation)
    node.ask("check")
    assert VIRTUAL not in node.run("nft", "list ruleset") + node.run("ip", "neighbour")


def test_a_virtual_address_may_pass_to_a_vm_at_once(rig):
    assert rig.client.call(VIRTUAL).echoes()
    rig.services.clear()
    rig.apply()
    heir = rig.add_guest("heir", rig.nodes[2], address=VIRTUAL)
    assert rig.client.call(VIRTUAL).server == "heir"
    rig.remove(heir)


@pytest.mark.long
def test_an_answer_too_long_for_udp_reaches_every_resolver(rig, tmp_path):
    many = {f"10.213.1.{host}" for host in range(100, 140)}
    serve(rig, *(SimpleNamespace(address=address, node=None) for address in many))
    (tmp_path / "resolv.conf").write_text(f"nameserver {rig.client.gateway}\n")

    def found_by(lookup):
        script = f"mount --bind {tmp_path}/resolv.conf /etc/resolv.conf; {lookup} tasks.web"
        return set(rig.client.run("unshare", "--mount", "sh", "-ec", script).split()) & many

    assert found_by("getent ahostsv4") == found_by(build_static(tmp_path / "lookup", LOOKUP)) == many
    assert len(found_by("busybox nslookup -type=a")) > 20, "it never asks over TCP"


def test_a_spare_tap_is_adopted_and_released(rig):
    node, spare = rig.nodes[2], "igns00000000001"
    guest = rig.add_guest("plugged", node)
    guest.pause()
    node.ask("remove_tap", 1, guest.address)
    guest.plug_into(node.open_tap(spare))
    for _ in range(2):
        for _ in range(2):
            assert node.ask("adopt_tap", spare, 1, guest.address) == tap_name(1, guest.address)
        assert guest.call(VIRTUAL).echoes()
        for _ in range(2):
            node.ask("release_tap", 1, guest.address, spare)
        link = node.links()[spare]
        assert "master" not in link
        assert "UP" not in link["flags"]
        node.ask("settle")
    rig.remove(guest)


@pytest.mark.long
def test_idle_connections_outlast_the_hosts_memory_of_them(tmp_path):
    with running_rig(tmp_path, nodes=1) as rig:
        (node,) = rig.nodes
        replica, client = rig.add_guest("a", node, is_replica=True), rig.add_guest("client", node)
        serve(rig, replica, publish=[8080])
        node.run("sysctl", "-qw", "net.netfilter.nf_conntrack_tcp_timeout_established=9")
        node.ask("keep_idle_connections")
        idle = [client.call(VIRTUAL), rig.outside.call(node.address, 8080), client.call("192.0.2.200")]
        rig.outside.serve_echo(7001)
        node.call("192.0.2.200", 7001)  # not translated, so it is left to expire
        eventually(lambda: "dport=7001" not in node.run("cat", "/proc/net/nf_conntrack"))
        assert node.run("cat", "/proc/net/nf_conntrack").count("ESTABLISHED") == len(idle)
        assert all(conversation.echoes() for conversation in idle)

        replica.pause()
        rig.serve("web", virtual=VIRTUAL)
        rig.apply()
        for conversation in idle[:2]:
            conversation.connection.settimeout(30)
            assert_is_reset_while_waiting(conversation)
