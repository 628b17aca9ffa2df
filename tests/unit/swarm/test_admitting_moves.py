"""The queue of moves, and draining."""

from collections import Counter

import pytest

from swarm.commands.moves import AbortMove
from swarm.commands.nodes import SetAvailability
from swarm.decisions.moves import DRAIN_RETRY, MOVES_PER_NODE, admit_moves, destinations, drain_nodes
from swarm.decisions.stopwatch import Stopwatch
from swarm.errors import Conflict
from tests.unit.swarm.world import World


def admit(world):
    """Returns the VMs whose moves are under way."""
    for _ in range(50):
        if not world.carry_out(admit_moves(world.state)):
            return [vm.id for vm, move in world.state.moves() if move.stage != "queued"]
    raise AssertionError("admission does not end")


def queue(world, **routes):
    for name, (source, destination) in routes.items():
        world.run(name, source)
        world.move(name, destination, until="queued")


def test_moves_wait_for_a_turn_at_both_ends_in_the_order_of_their_requests():
    world = World(nodes=5)
    queue(world, a=("n1", "n2"), b=("n1", "n2"), c=("n1", "n3"), d=("n3", "n2"), e=("n4", "n5"))
    assert admit(world) == ["a", "b", "e"]
    world.advance("a")
    assert admit(world) == ["b", "c", "d", "e"]


def test_moves_that_wait_for_a_dead_destination_take_no_turns_from_others():
    world = World()
    queue(world, a=("n1", "n2"), b=("n1", "n2"), c=("n1", "n3"))
    world.advance("a", "committed")
    world.advance("b", "committed")
    world.fail_node("n2")
    assert "c" in admit(world)


def test_a_queued_move_whose_room_has_gone_fails_with_the_reason():
    world = World(nodes=2, memory_mib=1024)
    world.run("resident", "n2")
    queue(world, a=("n1", "n2"), b=("n1", ""))
    assert admit(world) == ["a"]
    assert world.outcome(world.state.vms["b"].failed_move) == (
        "failed",
        "no node can take b: b needs 512 MiB, and node n2 has 0 MiB free",
    )


def test_the_best_destination_has_the_fewest_siblings_and_then_the_least_load():
    world = World(nodes=4)
    world.service("web", "n1", "n2")
    world.run("large", "n3", memory_mib=3000)
    assert [node.id for node in destinations(world.state, world.state.vms["web.1"])] == ["n4", "n3", "n2"]
    for name in ("n2", "n3", "n4"):
        world.fail_node(name)
    with pytest.raises(Conflict, match=r"node n2 is down; node n3 is down \(and 1 more\)"):
        destinations(world.state, world.state.vms["web.1"])


def drain(world, node):
    """Returns the VMs in the order in which they left."""
    world.do(SetAvailability(node_id=node, availability="drain"))
    for _ in range(50):
        while world.carry_out(drain_nodes(world.state, Stopwatch(0))):
            assert len(admit(world)) <= MOVES_PER_NODE
        if not (under_way := admit(world)):
            return [past.vm_id for past in world.state.past_moves.values()]
        world.advance(under_way[0])
    raise AssertionError("the drain does not end")


def test_a_drain_moves_the_largest_first_and_keeps_replicas_apart():
    world = World()
    world.service("web", "n1", "n1", "n1", "n1", memory_mib=128)
    world.run("large", "n1", memory_mib=2048)
    assert drain(world, "n1") == ["large", "web.1", "web.2", "web.3", "web.4"]
    assert Counter(vm.node_id for vm in world.state.replicas_of("web")) == {"n2": 2, "n3": 2}


def test_a_vm_that_fits_nowhere_stays_and_holds_no_other_up():
    world = World(nodes=1)
    world.add_node("small", memory_mib=1024)
    world.run("large", "n1", memory_mib=2048)
    world.run("db", "n1")
    assert drain(world, "n1") == ["db"]
    world.add_node("n3")
    assert drain(world, "n1") == ["db", "large"]


def test_a_drain_rests_before_it_tries_a_failed_move_again():
    world, watch = World(), Stopwatch(0)
    world.run("db", "n1")
    world.do(SetAvailability(node_id="n1", availability="drain"))
    attempts = []
    for now in range(3 * DRAIN_RETRY):
        watch.take_turn(now)
        for request in world.carry_out(drain_nodes(world.state, watch)):
            attempts.append(now)
            world.do(AbortMove(vm_id="db", move_id=request.move_id, reason="the link broke"))
    assert attempts == [0, DRAIN_RETRY + 1, 2 * DRAIN_RETRY + 2]
