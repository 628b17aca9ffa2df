import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from swarm.commands.files import CreateFile, RemoveFile
from swarm.commands.nodes import AbandonReplicas
from swarm.commands.services import RollBackService, ScaleService, UpdateService, version_of
from swarm.errors import InvalidInput, NotFound
from swarm.records import Definition
from swarm.specs import FileGrant, Placement, Policy, RestartPolicy, UpdatePolicy
from tests.unit.swarm.cluster import Cluster
from tests.unit.swarm.world import World, spec

ORDERS = ["stop-first", "start-first"]


def running(replicas=4, placement=None, **update):
    cluster = Cluster(World())
    policy = Policy(update=UpdatePolicy(**update), placement=placement or Placement())
    cluster.world.service("web", replicas=replicas, policy=policy, command=("v1",), memory_mib=128)
    cluster.settle(2)
    return cluster


def counts_during(cluster):
    seen = set()
    cluster.observe = lambda: seen.add(len(cluster.serving("web")))
    return seen


def until(cluster, condition):
    for _ in range(1000):
        if condition():
            return cluster.world.now
        cluster.turn()
    raise AssertionError(cluster.reasons[-10:])


@settings(max_examples=40)
@given(
    replicas=st.integers(1, 6),
    parallelism=st.integers(0, 3),
    order=st.sampled_from(ORDERS),
    elections=st.sets(st.integers(0, 60), max_size=5),
)
def test_an_update_keeps_to_its_parallelism_and_order_whoever_leads(replicas, parallelism, order, elections):
    cluster = running(replicas, parallelism=parallelism, order=order, monitor=2)
    seen, batch = counts_during(cluster), min(replicas, parallelism or replicas)
    cluster.update("web", command=("v2",))
    for turn in range(120):
        if turn in elections:
            cluster.change_leader()
        cluster.turn()
    assert (cluster.rollout("web").state, cluster.commands("web")) == ("completed", ["v2"] * replicas)
    bounds = (replicas - batch, replicas) if order == "stop-first" else (replicas, replicas + batch)
    assert (min(seen), max(seen)) == bounds
    assert sum(reason.startswith("creating") for reason in cluster.reasons) == 2 * replicas


def test_each_batch_is_monitored_and_the_delay_comes_between_batches():
    cluster = running(3, monitor=4, delay=10)
    began = cluster.world.now
    cluster.update("web", command=("v2",))
    moments = [until(cluster, lambda n=n: cluster.commands("web").count("v2") == n) for n in (1, 2, 3)]
    done = until(cluster, lambda: cluster.rollout("web").state == "completed")
    assert moments[0] - began < 2
    assert all(14 <= later - earlier < 17 for earlier, later in itertools.pairwise(moments))
    assert 4 <= done - moments[-1] < 6


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("fault", "words"), [("crash", "exited with code 1"), ("ill", "is unhealthy: no answer")]
)
def test_a_failure_pauses_the_update_after_one_replica(order, fault, words):
    cluster = running(order=order)
    cluster.update("web", command=(fault,))
    cluster.settle()
    assert (cluster.rollout("web").state, cluster.rollout("web").message) == ("paused", f"web.1 {words}")
    assert cluster.commands("web").count("v1") == (3 if order == "stop-first" else 4)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("fault", ["crash", "ill", "finish"])
def test_automatic_rollback_leaves_untouched_replicas_alone(order, fault):
    cluster = running(order=order, failure_action="rollback")
    before = {vm.id for vm in cluster.serving("web")}
    cluster.update("web", command=(fault,))
    cluster.settle()
    service = cluster.world.state.services["web"]
    assert (service.rollout.state, service.spec.command, service.previous) == (
        "rollback_completed",
        ("v1",),
        None,
    )
    assert service.rollout.message.startswith("web.1 ")
    assert cluster.commands("web") == ["v1"] * 4
    assert len(before & {vm.id for vm in cluster.serving("web")}) == (3 if order == "stop-first" else 4)


@pytest.mark.parametrize(
    ("policy", "state", "failed"),
    [({"failure_action": "continue"}, "completed", 4), ({"max_failure_ratio": 0.5}, "paused", 3)],
)
def test_some_failures_may_be_tolerated(policy, state, failed):
    cluster = running(**policy)
    cluster.update("web", command=("crash",))
    cluster.settle()
    assert (cluster.rollout("web").state, len(cluster.rollout("web").failed_slots)) == (state, failed)


def test_a_crash_after_the_monitoring_period_is_not_the_updates_fault():
    cluster = running(monitor=0)
    cluster.update("web", command=("crash",))
    cluster.settle()
    assert (cluster.rollout("web").state, cluster.rollout("web").failed_slots) == ("completed", ())


def test_a_lost_node_is_not_the_updates_fault():
    cluster = running(3)
    cluster.update("web", command=("v2",))
    until(cluster, lambda: "v2" in cluster.commands("web"))
    node = cluster.serving("web")[-1].node_id
    cluster.world.fail_node(node)
    cluster.world.do(AbandonReplicas(node_id=node))
    cluster.settle()
    assert (cluster.rollout("web").state, cluster.commands("web")) == ("completed", ["v2"] * 3)


def test_an_old_replica_that_crashes_while_the_update_is_paused_comes_back_as_it_was():
    cluster = running()
    cluster.update("web", command=("ill",))
    cluster.settle()
    cluster.world.report(cluster.serving("web")[-1].id, "exited", exit_code=1)
    cluster.settle(5)
    assert cluster.commands("web") == ["v1"] * 3


def test_a_rollback_goes_to_the_last_version_that_worked_and_keeps_the_scale():
    cluster = running()
    for command in ("crash", "ill"):
        cluster.update("web", command=(command,))
        cluster.settle()
    cluster.world.do(ScaleService(service="web", replicas=5), RollBackService(service="web"))
    cluster.settle(90)
    assert (cluster.rollout("web").state, cluster.commands("web")) == ("rollback_completed", ["v1"] * 5)


def test_a_rollback_by_hand_can_be_rolled_back_itself():
    cluster = running(2)
    cluster.world.refuses(RollBackService(service="web"), "no earlier version")
    cluster.update("web", command=("v2",))
    for expected in ("v1", "v2"):
        cluster.settle()
        cluster.world.do(RollBackService(service="web"))
        cluster.settle()
        assert cluster.commands("web") == [expected] * 2


def test_a_rollback_to_what_has_been_removed_pauses_and_says_so():
    cluster = running(1, failure_action="rollback")
    cluster.world.do(CreateFile(kind="config", file_id="c", name="site", content=b"x"))
    cluster.update("web", configs=(FileGrant(source="site"),))
    cluster.settle()
    cluster.update("web", configs=(), command=("crash",))
    cluster.turn()
    cluster.world.do(RemoveFile(kind="config", file="site"))
    cluster.settle()
    assert cluster.rollout("web").state == "paused"
    assert "cannot be rolled back: no such config: 'site'" in cluster.rollout("web").message


def test_only_a_new_spec_or_force_replaces_replicas():
    cluster = running(2)
    before = cluster.serving("web")
    cluster.update("web", policy=Policy(labels={"a": "b"}))
    cluster.settle(2)
    assert (cluster.rollout("web").state, cluster.serving("web")) == ("completed", before)
    cluster.update("web", force=True)
    cluster.settle()
    assert not {vm.id for vm in before} & {vm.id for vm in cluster.serving("web")}


def test_start_first_works_with_one_replica_per_node():
    cluster = running(3, Placement(max_per_node=1), order="start-first")
    cluster.update("web", command=("v2",))
    cluster.settle()
    assert (cluster.commands("web"), cluster.nodes("web")) == (["v2"] * 3, ["n1", "n2", "n3"])


def test_a_new_constraint_moves_replicas_at_the_updates_pace():
    cluster = running(3)
    seen = counts_during(cluster)
    cluster.update("web", policy=Policy(placement=Placement(constraints=("node.hostname==n3",))))
    cluster.settle()
    assert (cluster.nodes("web"), min(seen)) == (["n3"] * 3, 2)


def test_an_update_mends_replicas_that_could_not_be_placed():
    cluster = Cluster(World(memory_mib=1024))
    cluster.world.service("web", replicas=6, memory_mib=1024)
    cluster.settle(2)
    cluster.update("web", memory_mib=256)
    cluster.settle()
    assert (cluster.rollout("web").state, len(cluster.serving("web"))) == ("completed", 6)


def test_an_update_runs_a_finished_job_again():
    cluster = Cluster(World())
    cluster.world.service(
        "job", replicas=2, command=("finish",), policy=Policy(restart=RestartPolicy(condition="none"))
    )
    cluster.settle()
    cluster.update("job", force=True)
    cluster.settle()
    assert cluster.rollout("job").state == "completed"
    assert [vm.exit_code for vm in cluster.world.state.replicas_of("job")] == [0] * 4


def test_an_update_of_what_has_changed_since_it_was_read_is_refused():
    world = running(1).world
    version = version_of(world.state.services["web"])
    world.do(ScaleService(service="web", replicas=2))
    stale = UpdateService(service_id="web", definition=Definition(spec=spec(), replicas=1), version=version)
    world.refuses(stale, "has changed since")


def test_a_singleton_cannot_be_updated_start_first():
    world = World()
    world.service("lock", singleton=True, replicas=1)
    definition = Definition(spec=spec(), replicas=1, policy=Policy(update=UpdatePolicy(order="start-first")))
    world.refuses(UpdateService(service_id="lock", definition=definition), "never runs twice", InvalidInput)


@pytest.mark.parametrize("order", ORDERS)
def test_a_replica_that_was_waiting_does_not_take_the_room_that_an_update_frees(order):
    cluster = running(4, Placement(max_per_node=1), order=order)
    cluster.update("web", command=("v2",))
    cluster.settle()
    assert (cluster.rollout("web").state, cluster.commands("web")) == ("completed", ["v2"] * 3)


def test_updates_that_cannot_be_placed_cost_one_replica_however_many_there_are():
    cluster = running(3)
    for size in (5000, 5001, 5002):
        cluster.update("web", memory_mib=size)
        cluster.settle(20)
        assert len(cluster.serving("web")) == 2


def test_a_successor_that_ends_well_beside_its_predecessor_has_failed():
    cluster = running(1)
    once = Policy(restart=RestartPolicy(condition="on-failure"), update=UpdatePolicy(order="start-first"))
    cluster.update("web", policy=once, command=("finish",))
    cluster.settle(20)
    assert (cluster.rollout("web").state, cluster.commands("web")) == ("paused", ["v1"])


def test_a_removed_name_is_never_taken_for_the_start_of_an_id():
    cluster = running(1)
    world = cluster.world
    world.do(CreateFile(kind="config", file_id="1", name="ca", content=b"x"))
    for configs in ((FileGrant(source="ca"),), ()):
        cluster.update("web", configs=configs)
        cluster.settle(20)
    world.do(
        RemoveFile(kind="config", file="ca"),
        CreateFile(kind="config", file_id="cafe", name="other", content=b"x"),
    )
    world.refuses(RollBackService(service="web"), "no such config: 'ca'", NotFound)


@pytest.mark.parametrize("first", ["cannot be placed", "is starting"])
def test_scaling_down_never_leaves_only_replicas_that_do_not_serve(first):
    cluster = Cluster(World(nodes=1, memory_mib=512 if first == "cannot be placed" else 1024))
    world = cluster.world
    world.service("web", None, "n1")
    if first == "cannot be placed":
        cluster.turn()
    seen = counts_during(cluster)
    world.do(ScaleService(service="web", replicas=1))
    cluster.settle(5)
    assert (min(seen), [vm.name for vm in cluster.serving("web")]) == (1, ["web.1"])
