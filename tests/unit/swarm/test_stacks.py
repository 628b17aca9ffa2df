import pytest
from msgspec.structs import replace

from swarm.commands.files import CreateFile
from swarm.commands.networks import CreateNetwork
from swarm.commands.nodes import AbandonReplicas
from swarm.commands.services import CreateService
from swarm.commands.stacks import DeployStack, RemoveStack
from swarm.commands.volumes import CreateVolume
from swarm.errors import InvalidInput, NotFound
from swarm.image_defaults import LABELS, sizing
from swarm.specs import Dependency, FileGrant, Mount, NetworkUse, Policy, RestartPolicy, SnapshotPolicy
from tests.unit.swarm.cluster import Cluster
from tests.unit.swarm.world import World, ports, spec

ONCE = RestartPolicy(condition="none")


def service(name, publish=(), after=(), restart=None, **changes):
    policy = Policy(
        restart=restart or RestartPolicy(),
        depends_on=tuple(Dependency(service=other, condition=condition) for other, condition in after),
    )
    workload = spec(networks=(NetworkUse(name="net"),), **changes)
    return CreateService(
        service_id=name, name=name, spec=workload, replicas=1, ports=ports(*publish), policy=policy
    )


def stack(*services, **more):
    network = CreateNetwork(network_id="net", name="net")
    return DeployStack(
        stack="shop", networks=(network,), volumes=(CreateVolume(name="data"),), services=services, **more
    )


def test_a_stack_that_fails_at_its_last_step_leaves_no_trace():
    world = World()
    position = world.state.journal.position
    world.refuses(
        stack(service("a", [80]), service("b", image="other")), "service b: no such image", NotFound
    )
    assert (world.state.journal.position, world.state.port_owners) == (position, {})
    world.do(stack(service("a", [80]), service("b")))
    world.refuses(
        stack(service("a", [81], env=("A=1",)), service("c", [81]), prune=True), "service c: port 81"
    )


def test_deploying_again_changes_only_what_differs():
    world = World()
    world.do(stack(service("a", [80, 0]), service("b"), service("c")))
    before, position = world.state.services.copy(), world.state.journal.position
    world.do(stack(service("a", [80, 0]), service("b")))
    assert world.state.journal.position == position
    world.do(stack(service("b", [80]), service("a", [0]), prune=True))
    assert {name: each.ports for name, each in world.state.services.items()} == {
        "a": before["a"].ports[1:],
        "b": ports(80),
    }


def test_a_stack_takes_over_nothing_that_is_not_its_own():
    world = World()
    world.service("a")
    world.refuses(stack(service("a")), "service a: the name a is taken")
    world.do(CreateNetwork(network_id="x", name="net"))
    world.refuses(stack(), "network net: it exists, and is not this stack's")


def test_a_config_stays_for_as_long_as_a_rollback_would_need_it():
    world = World()
    cluster = Cluster(world)
    for name in "xyz":
        config = CreateFile(kind="config", file_id=name, name=name, content=b"1")
        world.do(stack(service("a", configs=(FileGrant(source=name),)), files=(config,)))
        cluster.settle(20)
    world.do(stack(service("a", configs=(FileGrant(source="z"),))))
    assert list(world.state.configs) == ["y", "z"]


@pytest.mark.parametrize("volumes", [False, True])
def test_removal_takes_what_has_become_unused_and_volumes_only_when_asked(volumes):
    world = World()
    cluster = Cluster(world)
    world.do(stack(service("a", mounts=(Mount(type="volume", source="data", target="/d"),))))
    for networks in (["default", "net"], ["default"]):
        cluster.settle(2)
        world.do(RemoveStack(stack="shop", volumes=volumes))
        assert list(world.state.networks) == networks
    assert (len(world.state.services), len(world.state.volumes)) == (0, int(not volumes))


def test_services_start_in_order_and_a_later_failure_holds_nobody_back():
    world = World()
    cluster = Cluster(world)
    web = service("web", after=[("migrate", "completed")])
    migrate = service("migrate", after=[("db", "healthy")], restart=ONCE, command=("finish",))
    world.do(stack(web, migrate, service("db", restart=ONCE)))
    cluster.settle(10)
    assert [reason.split()[1] for reason in cluster.reasons if "placing" in reason] == [
        "db.1",
        "migrate.1",
        "web.1",
    ]
    assert "web.1 waits: it waits for migrate to complete" in cluster.reasons
    for node in {*cluster.nodes("db"), *cluster.nodes("web")}:
        world.fail_node(node)
        world.do(AbandonReplicas(node_id=node))
    cluster.settle(2)
    assert (len(cluster.serving("db")), len(cluster.serving("web"))) == (0, 1)


def test_an_update_stops_nothing_while_its_dependency_fails():
    world = World()
    cluster = Cluster(world)
    for version, outcome in (("v1", "finish"), ("v2", "crash")):
        web = service("web", after=[("migrate", "completed")], command=(version,))
        world.do(stack(web, service("migrate", restart=ONCE, command=(outcome,))))
        cluster.settle(20)
    assert (cluster.commands("web"), cluster.rollout("web").state) == (["v1"], "updating")
    world.fail_node(node := cluster.nodes("web")[0])
    world.do(AbandonReplicas(node_id=node))
    cluster.settle(20)
    assert (cluster.commands("web"), cluster.rollout("web").state) == (["v1"], "updating")


def test_an_images_defaults_count_only_where_the_user_says_nothing():
    given = {**dict.fromkeys(LABELS), "vcpus": 1}
    labels = {"ignite.vm.vcpus": "x", "ignite.vm.memory": "256", "ignite.vm.snapshots": "60/3"}
    assert sizing(given, labels) == {
        "vcpus": 1,
        "memory_mib": 256,
        "snapshots": SnapshotPolicy(interval=60, keep=3),
    }
    with pytest.raises(InvalidInput, match=r"label ignite\.vm\.memory is '1g'"):
        sizing(given, {"ignite.vm.memory": "1g"})


def test_pruning_and_removal_leave_the_services_that_are_spared():
    world = World()
    world.do(stack(service("a"), service("b"), service("c")))
    world.do(stack(service("a"), prune=True, spared=("b",)))
    assert set(world.state.services) == {"a", "b"}
    world.do(RemoveStack(stack="shop", spared=("b",)))
    assert set(world.state.services) == {"b"}
    assert "net" in world.state.networks


def test_a_service_gives_way_to_the_job_whose_volume_it_shares():
    def sharing(app_id, **job_changes):
        data = (Mount(type="volume", source="data", target="/data"),)
        app = service("app", after=[("job", "completed")], mounts=data)
        return stack(
            service("job", restart=ONCE, mounts=data, **job_changes), replace(app, service_id=app_id)
        )

    world = World()
    world.do(sharing("first"))
    world.do(sharing("second"))
    assert set(world.state.services) == {"job", "first"}
    world.do(sharing("third", env=("A=1",)))
    assert set(world.state.services) == {"job", "third"}
    revision = world.state.services["job"].revision
    world.do(replace(sharing("fourth", env=("A=1",)), restarted=("job",)))
    assert set(world.state.services) == {"job", "fourth"}
    assert world.state.services["job"].revision > revision
