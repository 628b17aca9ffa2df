"""Nodes that learn of each other talk at once, however their handshakes fall."""

import itertools
import signal
import socket
from functools import partial

import pytest
from msgspec.structs import replace

from tests.cluster.namespaces import wait_until
from tests.cluster.overlay_rig import BEFORE_WIREGUARDS_RETRY, INITIATION, RESPONSE, is_wireguard, running_rig


class Carrier:
    """Takes a node off the switch, so that the test decides which frames it gets, and when."""

    def __init__(self, rig, node, other):
        node.ip(f"neighbour replace {other.address} lladdr {other.links()['eth0']['address']} dev eth0")
        rig.switch.ip(f"link set {node.name} nomaster")
        self._port = rig.switch.socket(socket.SOCK_RAW, socket.AF_PACKET)
        self._port.bind((node.name, 0x0800))

    def take(self, kind):
        return next(frame for frame in iter(partial(self._port.recv, 2000), b"") if is_wireguard(frame, kind))

    def give(self, frame):
        self._port.send(frame[:40] + bytes(2) + frame[42:])  # veth leaves the UDP checksum unfinished


def forget_peers(rig):
    for node in rig.nodes:
        layout = rig.layout(node)
        node.ask("apply", (replace(layout, tunnel=replace(layout.tunnel, peers=())), {}))


def carry_by_hand(rig):
    n1, n2 = rig.nodes
    forget_peers(rig)
    return Carrier(rig, n1, n2), Carrier(rig, n2, n1)


def add_anew(node, other):
    with node.wireguard() as control:
        control.remove_peer(other.as_peer().public_key)
        control.set_peer(other.as_peer())


def has_shaken_hands(node):
    with node.wireguard() as control:
        return any(peer.last_handshake for peer in control.read().peers.values())


@pytest.fixture
def rig(tmp_path):
    with running_rig(tmp_path, nodes=2) as rig:
        rig.nodes[1].serve_echo()
        yield rig


def test_a_peer_that_learns_of_us_later_needs_no_retry(rig):
    n1, n2 = rig.nodes
    underlay = rig.switch.capture("n2")
    n1.ask("apply", rig.plan(n1))
    wait_until(lambda: any(is_wireguard(frame, INITIATION) for frame in underlay()))
    n2.ask("apply", rig.plan(n2))
    assert n1.call(n2.tunnel_address, patience=BEFORE_WIREGUARDS_RETRY).echoes()


def test_handshakes_that_cross_need_no_retry(rig):
    n1, n2 = rig.nodes
    first, second = carry_by_hand(rig)
    rig.apply()
    for kind in (INITIATION, RESPONSE):
        from_first, from_second = first.take(kind), second.take(kind)
        first.give(from_second)
        second.give(from_first)
    rig.switch.ip("link set n1 master switch", "link set n2 master switch")
    assert n1.call(n2.tunnel_address, patience=BEFORE_WIREGUARDS_RETRY).echoes()


def test_a_session_that_carries_nothing_is_made_again(rig):
    n1, n2 = rig.nodes
    first, second = carry_by_hand(rig)
    n2.kill_agent()  # so that n1 alone can mend it
    add_anew(n2, n1)
    second.take(INITIATION)
    n1.ask("apply", rig.plan(n1))
    n1.agent.send_signal(signal.SIGSTOP)
    second.give(first.take(INITIATION))
    first.give(second.take(RESPONSE))
    wait_until(lambda: has_shaken_hands(n1))
    add_anew(n2, n1)  # it forgets the session, to the same effect as a race inside wireguard-go
    second.take(INITIATION)

    rig.switch.ip("link set n1 master switch", "link set n2 master switch")
    n1.agent.send_signal(signal.SIGCONT)
    assert n1.call(n2.tunnel_address, patience=BEFORE_WIREGUARDS_RETRY).echoes()


@pytest.mark.long
def test_nodes_that_all_meet_at_one_instant_all_talk(tmp_path):
    """Left to itself, wireguard-go spoils a session in about one round of 20."""
    with running_rig(tmp_path, nodes=6) as rig:
        for node in rig.nodes:
            node.serve_echo()
        for _ in range(150):
            forget_peers(rig)
            rig.apply()
            for node, other in itertools.combinations(rig.nodes, 2):
                conversation = node.call(other.tunnel_address)
                with conversation.connection:
                    assert conversation.echoes()
