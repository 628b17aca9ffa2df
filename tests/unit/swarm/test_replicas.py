import pytest

from swarm.commands.nodes import AbandonReplicas
from swarm.commands.services import CreateService, RemoveService, ScaleService
from swarm.decisions.liveness import LEASE, LEASE_MARGIN
from swarm.decisions.replicas import HISTORY_PER_SLOT, keep_replicas
from swarm.decisions.restarts import STEADY_SECONDS
from swarm.decisions.stopwatch import Stopwatch
from tests.unit.swarm.world import World

TICK = 0.25


@pytest.fixture
def world():
    return World()


def turn(world, watch=None):
    watch = watch or Stopwatch(world.now)
    watch.take_turn(world.now)
    decisions = list(keep_replicas(world.state, watch, world.now))
    world.carry_out(decisions)
    return [decision.reason for decision in decisions]


def wait_for_successor(world, watch=None):
    """Returns the new replica's id and the seconds until it was made."""
    for ticks in range(400):
        turn(world, watch)
        if pending := world.state.vms_on(""):
            return pending[0].id, ticks * TICK
        world.now += TICK
    raise AssertionError("the slot stays empty")


def test_scaling_fills_the_lowest_slots_and_empties_the_highest(world):
    world.service("web", "n1", "n2", replicas=3)
    assert turn(world) == ["creating web.3: its slot is empty"]
    assert turn(world) == []
    world.do(ScaleService(service="web", replicas=1))
    assert turn(world) == [f"stopping web.{slot}: the service was scaled to 1" for slot in (2, 3)]
    assert turn(world) == ["removing web.3: the service was scaled to 1"]
    world.report("web.2", "exited")
    turn(world)
    assert list(world.state.vms) == ["web.1"]


def test_a_removed_services_replicas_are_stopped_and_then_removed(world):
    world.service("web", "n1")
    world.do(RemoveService(service="web"))
    assert (turn(world), turn(world)) == (["stopping web.1: its service was removed"], [])
    world.report("web.1", "exited")
    turn(world)
    assert not world.state.vms


def test_the_pause_doubles_with_each_crash_up_to_a_limit_and_the_history_stays_short(world):
    world.service("web", "n1")
    vm_id, pauses = "web.1", []
    for lifetime in [1] * 8 + [STEADY_SECONDS, 1]:
        world.now += lifetime
        world.report(vm_id, "exited", exit_code=1)
        vm_id, pause = wait_for_successor(world)
        pauses.append(pause)
        world.start(vm_id, "n1")
    assert pauses == [0.5, 1, 2, 4, 8, 16, 30, 30, 0, 0.5]
    turn(world)
    assert len(world.state.vms) == HISTORY_PER_SLOT + 1
    assert world.state.replicas_of("web")[-1].id == vm_id


@pytest.mark.parametrize("skew", [-86400, 0.25, 86400])
def test_a_wrong_clock_on_the_replicas_node_does_not_hold_its_successor_up(world, skew):
    world.service("web", "n1")
    world.now += skew
    world.report("web.1", "failed")
    world.now -= skew
    assert wait_for_successor(world)[1] <= 1


@pytest.mark.parametrize(("singleton", "pause"), [(False, 0), (True, LEASE + LEASE_MARGIN)])
def test_a_lost_replica_is_replaced_at_once_unless_it_is_a_singleton(world, singleton, pause):
    world.service("web", "n2", singleton=singleton)
    world.fail_node("n2")
    world.do(AbandonReplicas(node_id="n2"))
    assert wait_for_successor(world, Stopwatch(0))[1] == pause


def test_a_new_leader_waits_a_singletons_whole_lease_out_again(world):
    world.service("lock", "n2", singleton=True)
    world.fail_node("n2")
    world.do(AbandonReplicas(node_id="n2"))
    turn(world)
    world.now += 3600
    assert wait_for_successor(world, Stopwatch(world.now))[1] == LEASE + LEASE_MARGIN


def test_a_singleton_that_was_seen_to_end_needs_no_lease_waited_out(world):
    world.service("lock", "n2", singleton=True)
    world.now += STEADY_SECONDS
    world.report("lock.1", "exited")
    assert turn(world) == ["creating lock.1: its predecessor exited"]


def test_the_stopwatch_forgets_only_what_nobody_asks_about():
    watch = Stopwatch(0)
    watch.since("dropped")
    for now in range(0, 301, 10):
        watch.take_turn(now)
        assert watch.since("watched") == now
    assert watch.since("dropped") == 0


def test_a_singleton_waits_for_that_of_a_removed_service_of_its_name(world):
    world.service("lock", "n2", singleton=True)
    (spec,) = (service.spec for service in world.state.services.values())
    world.do(RemoveService(service="lock"))
    world.do(CreateService(service_id="again", name="lock", spec=spec, replicas=1, singleton=True))
    assert turn(world) == ["stopping lock.1: its service was removed"]
    world.fail_node("n2")
    world.do(AbandonReplicas(node_id="n2"))
    assert wait_for_successor(world, Stopwatch(world.now))[1] == LEASE + LEASE_MARGIN


def test_replicas_without_addresses_are_refused_or_wait_quietly():
    world = World(subnet="10.213.0.0/29")
    world.service("web", "n1", "n2")
    world.refuses(ScaleService(service="web", replicas=6), "4 more replicas need addresses.* has 3 left")
    world.do(ScaleService(service="web", replicas=3))
    for name in "abc":
        world.run(name, "n1")
    assert turn(world) == []
