import itertools
from collections import Counter
from fractions import Fraction
from random import Random

from hypothesis import example, given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from swarm.commands.cluster import SetAutoRebalance
from swarm.commands.moves import AbortMove
from swarm.commands.nodes import SetAvailability, UpdateNode
from swarm.decisions.moves import REBALANCE_CALM, REBALANCE_RETRY, AutoRebalancer
from swarm.decisions.rebalance import plan_rebalance
from swarm.decisions.stopwatch import Stopwatch
from tests.unit.swarm.world import PLATFORM, World, facts

ROOMY = 1 << 16
seeds = st.integers(0, 2**32)


def world_with(layout):
    """`layout` says, for each service, how many replicas each node has."""
    world = World(nodes=len(layout[0]), memory_mib=ROOMY)
    for index, counts in enumerate(layout):
        world.service(f"s{index}", *(f"n{node}" for node, n in enumerate(counts, 1) for _ in range(n)))
    return world


def mixed_world(seed, capacities):
    random, world = Random(seed), World(nodes=1, memory_mib=capacities[0])
    for number in range(2, random.randint(3, 6)):
        world.add_node(f"n{number}", memory_mib=random.choice(capacities))
    for index in range(random.randint(1, 7)):
        size, replicas = random.choice([128, 256, 512, 1024]), random.choice([1, 1, 2, 3, 5, 8])
        world.service(f"s{index}", *[None] * replicas, memory_mib=size)
        for vm in world.state.replicas_of(f"s{index}"):
            node = random.choice(list(world.state.nodes.values())[: random.randint(1, 5)])
            if world.state.reserved_mib[node.id] + size <= node.facts.memory_mib:
                world.start(vm.id, node.id)
    return world


def crowding(state):
    """Each service's sum of squared replicas per node. The lower, the better it is spread."""
    counts = (Counter(vm.node_id for vm in state.replicas_of(key) if vm.node_id) for key in state.services)
    return [sum(n * n for n in count.values()) for count in counts]


def unevenness(state):
    shares = (Fraction(mib**2, state.nodes[key].facts.memory_mib) for key, mib in state.reserved_mib.items())
    return sum(crowding(state)), sum(shares)


def rebalance(world):
    """Reserves room for all the moves at once, so the plan must not rely on their order."""
    steps = plan_rebalance(world.state)
    for step in steps:
        world.move(step.vm.id, step.destination.id, until="admitted", source=step.vm.node_id)
    for step in steps:
        world.advance(step.vm.id)
    return steps


def test_a_new_node_gets_a_replica_and_the_plan_says_why():
    world = world_with([(2, 1, 0), (1, 0, 0), (1, 0, 0)])
    assert [(step.vm.id, step.destination.id, step.reason) for step in rebalance(world)] == [
        ("s0.1", "n3", "n1 has 2 of its kind, n3 0"),
        ("s1.1", "n2", "n1 is 3% full, n2 1%"),
    ]


def test_nothing_moves_to_or_from_a_node_that_is_not_active_or_onto_another_platform():
    world = world_with([(4, 4, 0, 0, 0)])
    world.do(SetAvailability(node_id="n2", availability="pause"))
    world.do(SetAvailability(node_id="n3", availability="drain"))
    world.fail_node("n4")
    world.do(UpdateNode(node_id="n5", facts=facts("n5"), platform=replace(PLATFORM, accelerator="tcg")))
    for vm in world.state.vms_on("n1"):
        world.report(vm.id, "running", platform=PLATFORM)
    assert rebalance(world) == []


def test_moves_that_are_under_way_are_not_planned_for_again():
    world = world_with([(4, 2, 0), (3, 0, 0)])
    for step in plan_rebalance(world.state):
        world.move(step.vm.id, step.destination.id, until="queued")
    assert len(world.state.moves()) == 4
    assert plan_rebalance(world.state) == []


@settings(max_examples=150)
@given(seeds)
def test_with_room_to_spare_one_plan_is_enough(seed):
    world = mixed_world(seed, [ROOMY, ROOMY, 2 * ROOMY])
    rebalance(world)
    assert rebalance(world) == []
    for service_id in world.state.services:
        counts = Counter(vm.node_id for vm in world.state.replicas_of(service_id))
        assert max(counts.values()) - min(counts[node_id] for node_id in world.state.nodes) <= 1


@given(seeds)
def test_in_a_full_swarm_every_plan_fits_and_improves_and_no_service_gets_more_crowded(seed):
    world = mixed_world(seed, [2048, 1024, 4096])
    for _ in range(10):
        before, crowding_before = unevenness(world.state), crowding(world.state)
        if not rebalance(world):
            return
        assert unevenness(world.state) < before
        assert all(now <= then for now, then in zip(crowding(world.state), crowding_before, strict=True))
    raise AssertionError("the plans do not end")


def fewest_moves(layout):
    """Tries every layout in which each service, and the whole, is even to within one VM."""
    nodes = range(len(layout[0]))
    cheapest = {(0,) * len(nodes): 0}  # by the VMs that each node has so far
    for counts in layout:
        share, rest = divmod(sum(counts), len(nodes))
        extended = {}
        for lucky in itertools.combinations(nodes, rest):
            even = [share + (node in lucky) for node in nodes]
            moves = sum(max(0, had - has) for had, has in zip(counts, even, strict=True))
            for totals, so_far in cheapest.items():
                key = tuple(map(sum, zip(totals, even, strict=True)))
                extended[key] = min(so_far + moves, extended.get(key, so_far + moves))
        cheapest = extended
    return min(moves for totals, moves in cheapest.items() if max(totals) - min(totals) <= 1)


def layout_with_empty_nodes(seed):
    random = Random(seed)
    old, new = random.randint(1, 4), random.choice([1, 1, 2])
    most = [random.randint(1, 3) for _ in range(random.randint(1, 6))]
    return [(*(random.randint(0, limit) for _ in range(old)), *[0] * new) for limit in most]


@settings(max_examples=200)
@given(seeds.map(layout_with_empty_nodes))
@example([(2, 2, 0), (1, 2, 0), (1, 0, 0)])
@example([(2, 0, 0, 0), (1, 1, 1, 0), (1, 1, 1, 0), (1, 0, 0, 0)])
def test_new_nodes_are_filled_with_the_fewest_moves(layout):
    world = world_with(layout)
    assert len(rebalance(world)) == fewest_moves(layout)
    totals = [len(world.state.vms_on(node_id)) for node_id in world.state.nodes]
    assert max(totals) - min(totals) <= 1


def auto_rebalance(world, seconds, each_second=lambda now: None, finish=World.advance):
    """Returns when each move was asked for."""
    rebalancer, watch, times = AutoRebalancer(), Stopwatch(0), []
    for now in range(0, seconds, 2):
        each_second(now)
        watch.take_turn(now)
        for request in world.carry_out(rebalancer.decide(world.state, watch)):
            times.append(now)
            finish(world, request.vm_id)
    return times


def automatic(world):
    world.do(SetAutoRebalance(enabled=True))
    return world


def test_nothing_moves_by_itself_unless_that_is_asked_for():
    assert auto_rebalance(world_with([(4, 0)]), 100) == []


@settings(max_examples=40)
@given(seeds, st.sampled_from([[ROOMY], [2048, 1024, 4096]]))
def test_automatic_moves_are_spaced_out_and_each_improves_so_they_never_oscillate(seed, capacities):
    world = automatic(mixed_world(seed, capacities))

    def finish(world, vm_id):
        before = unevenness(world.state)
        world.advance(vm_id)
        assert unevenness(world.state) < before

    times = auto_rebalance(world, 600, finish=finish)
    assert all(later - earlier >= REBALANCE_CALM for earlier, later in itertools.pairwise([0, *times]))
    assert plan_rebalance(world.state) == []


def test_a_node_that_comes_and_goes_gets_nothing():
    world = automatic(world_with([(4, 0)]))

    def flap(now):
        world.add_node("n2") if now % REBALANCE_CALM else world.fail_node("n2")

    assert auto_rebalance(world, 200, each_second=flap) == []


def test_a_vm_whose_move_failed_is_left_alone_for_a_long_time():
    def fail(world, vm_id):
        world.do(AbortMove(vm_id=vm_id, move_id=world.state.vms[vm_id].move.id, reason="too busy"))

    world = automatic(world_with([(2, 0)]))
    times = auto_rebalance(world, REBALANCE_RETRY + 4 * REBALANCE_CALM, finish=fail)
    assert [past.vm_id for past in world.state.past_moves.values()] == ["s0.1", "s0.2"] * 2
    assert times[2] - times[0] >= REBALANCE_RETRY


def test_a_move_that_waits_for_a_dead_destination_does_not_stop_automatic_moves():
    world = automatic(world_with([(2, 0, 0), (1, 0, 0)]))
    world.move("s1.1", "n3", until="committed")
    world.fail_node("n3")
    assert len(auto_rebalance(world, 100)) == 1
