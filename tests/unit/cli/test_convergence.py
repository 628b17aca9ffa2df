import pytest

from cli.convergence import Convergence
from swarm.errors import IgniteError
from swarm.specs import Policy, RestartPolicy, UpdatePolicy
from tests.unit.cli.mock_agent import rollout, service, vm


def outcome(wanted, looks, goal=None):
    """The time of the look that ends the wait, with the error if there is one."""
    convergence = Convergence(goal)
    for now, vms in looks.items():
        try:
            if convergence.is_reached(wanted, vms, now):
                return now
        except IgniteError as error:
            return now, str(error).partition(";")[0]
    return None


def crashed(count):
    return [vm("web.1", "exited", id=f"crash{n}", exit_code=1) for n in range(count)]


def restarting(**policy):
    return service(policy=Policy(restart=RestartPolicy(**policy)))


UP = vm("web.1")


def test_a_replica_counts_once_it_is_ready_and_has_lasted_a_moment():
    looks = {0: [vm("web.1", ready=False)], 5: [vm("web.1", ready=False)], 6: [UP], 6.1: [UP], 6.3: [UP]}
    assert outcome(service(), looks) == 6.3


def test_a_passed_health_check_or_no_replicas_needs_no_further_wait():
    assert outcome(service(), {0: [vm("web.1", health="healthy")]}) == 0
    assert outcome(service(replicas=0), {0: [vm("web.1", "stopping")], 1: []}) == 1


def test_after_a_crash_a_replica_must_last_longer_and_the_third_crash_ends_the_wait():
    looks = {0: [], 1: crashed(1), 2: [UP, *crashed(1)], 3: [UP, *crashed(1)]}
    assert outcome(service(), {**looks, 8: [UP, *crashed(1)]}) == 8
    assert outcome(service(), {**looks, 4: crashed(3)}) == (
        4,
        "web.1 ended 3 times: exited with code 1 on n1",
    )


def test_crashes_from_before_the_wait_do_not_count():
    assert outcome(service(), {0: crashed(4), 1: [UP, *crashed(4)], 2: [UP, *crashed(4)]}) == 2


@pytest.mark.parametrize("condition", ["none", "on-failure"])
def test_a_job_that_succeeded_is_not_waited_for(condition):
    assert outcome(restarting(condition=condition), {0: [vm("web.1", "exited", exit_code=0)]}) == 0


def test_a_failure_that_will_not_be_replaced_ends_the_wait():
    message = "web.1 has ended and is not replaced: exited with code 1 on n1"
    assert outcome(restarting(condition="none"), {0: crashed(1)}) == (0, message)
    assert outcome(restarting(max_attempts=1), {0: [], 1: crashed(1), 2: crashed(2)})[0] == 2
    assert outcome(restarting(delay=3600), dict.fromkeys((0, 40, 50), crashed(1))) == (50, message)


def test_a_replica_without_room_ends_the_wait_with_the_reason():
    looks = dict.fromkeys((0, 10, 20), (vm("web.1", "pending", reason="2 nodes lack memory"),))
    assert outcome(service(), looks) == (20, "web.1 cannot be placed: 2 nodes lack memory")


def test_a_rollout_is_awaited_through_crashes_and_long_delays_but_not_for_ever():
    slow = service(rollout=rollout("updating"), policy=Policy(update=UpdatePolicy(delay=3600)))
    looks = {0: [UP], **dict.fromkeys((1, 3600, 9000), (UP, *crashed(4)))}
    assert outcome(slow, looks, "completed") == (9000, "no replica has changed for 9000 s")


def test_replicas_that_scaling_down_ends_neither_fail_the_wait_nor_lengthen_it():
    gone = vm("web.2", "exited", exit_code=137)
    looks = {0: [UP, vm("web.2", "stopping")], 1: [UP, gone, vm("web.3", "stopping")], 2: [UP, gone]}
    assert outcome(restarting(condition="none"), looks) == 2


def test_scaling_takes_no_notice_of_an_earlier_rollout():
    assert outcome(service(rollout=rollout("paused")), {0: [UP], 1: [UP]}) == 1
