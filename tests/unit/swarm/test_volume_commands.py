import pytest

from agent.vms.volumes import Label, fate_of_disk
from swarm.commands.moves import ReturnVm
from swarm.commands.nodes import AbandonReplicas, BeginRemoval, ReleaseNode, RemoveNode, SetNodeState
from swarm.commands.services import CreateService, ScaleService
from swarm.commands.vms import AssignVm, RemoveVm, StartVm
from swarm.commands.volumes import CreateVolume, RemoveVolume
from swarm.decisions.scheduler import check_fits_now
from swarm.errors import Conflict, InvalidInput
from swarm.specs import Mount, Placement, Policy
from tests.unit.swarm.cluster import Cluster
from tests.unit.swarm.world import World, spec


def mounts(*names):
    return tuple(Mount(type="volume", source=name, target=f"/{name[0]}") for name in names)


def home(world, name="data"):
    return world.state.volume_named(name).node_id


def test_a_volume_has_one_writer_and_outlives_it():
    world = World()
    world.run("first", "n2", mounts=mounts("data"))
    with pytest.raises(Conflict, match="volume data is in use by first"):
        check_fits_now(world.state, spec(mounts=mounts("data")))
    world.run("second", mounts=mounts("data"))
    world.refuses(AssignVm(vm_id="second", node_id="n2"), "in use by first")
    world.refuses(RemoveVolume(volume="data"), "in use by first")
    world.do(RemoveVm(vm_id="first", force=True))
    world.refuses(AssignVm(vm_id="second", node_id="n1"), "volume data is on node n2")
    Cluster(world).settle(1)
    assert world.placement() == {"second": "n2"}


def test_two_vms_that_wait_for_one_volume_are_not_both_placed():
    world = World()
    for name in "ab":
        world.run(name, mounts=mounts("data"))
    Cluster(world).settle(2)
    assert (world.state.vms["a"].state, world.state.vms["b"].reason) == (
        "running",
        "volume data is in use by a",
    )


def test_a_volume_is_wherever_the_log_has_its_vm():
    world = World()
    world.run("stopped", "n1", mounts=mounts("data"))
    world.report("stopped", "exited")
    world.run("db", "n1", mounts=mounts("data"))
    move = world.move("db", "n2", until="copying")
    assert home(world) == "n1"
    world.advance("db", "committed")
    assert home(world) == "n2"
    world.do(ReturnVm(vm_id="db", move_id=move, reason="QEMU died"))
    assert home(world) == "n1"
    world.move("db", "n3")
    world.report("db", "exited")
    world.refuses(StartVm(vm_id="stopped"), "volume data is on node n3")


def test_replicas_need_a_volume_each():
    world = World()
    world.service("db", replicas=1, mounts=mounts("data"))
    world.refuses(ScaleService(service="db", replicas=2), r"name it data-\{\{.Task.Slot\}\}", InvalidInput)
    world.service("shard", replicas=2, mounts=mounts("shard-{{.Task.Slot}}"))
    Cluster(world).settle(2)
    assert sorted(volume.name for volume in world.state.volumes.values()) == ["data", "shard-1", "shard-2"]


def test_a_replica_waits_for_its_volumes_node_and_never_starts_empty_unasked():
    world = World()
    cluster = Cluster(world)
    world.service("db", "n2", mounts=mounts("data"))
    first = world.state.volume_named("data")
    for _ in range(2):
        world.do(SetNodeState(node_id="n2", state="ready"))
        cluster.settle(2)
        assert cluster.nodes("db") == ["n2"]
        world.fail_node("n2")
        world.do(AbandonReplicas(node_id="n2"))
        cluster.settle(2)
        assert world.state.vms_on("")[0].reason == "node n2, which has its volume, is down"
    world.do(BeginRemoval(node_id="n2"), ReleaseNode(node_id="n2"), RemoveNode(node_id="n2"))
    cluster.settle(2)
    assert "was lost with its node" in world.state.vms_on("")[0].reason
    world.do(RemoveVolume(volume="data"))
    cluster.settle(2)
    assert len(cluster.nodes("db")) == 1
    assert world.state.volume_named("data").id != first.id


def test_creating_a_volume_again_changes_nothing():
    world = World()
    world.do(CreateVolume(name="data", size_mib=64))
    before = world.state.volume_named("data")
    world.do(CreateVolume(name="data"))
    world.refuses(CreateVolume(name="data", size_mib=128), "exists, with 64 MiB")
    assert world.state.volume_named("data") == before


def test_a_services_volume_stays_while_no_replica_has_it():
    world = World()
    world.service("db", "n1", "n1", mounts=mounts("data-{{.Task.Slot}}"))
    for vm_id in ("db.1", "db.2"):
        world.report(vm_id, "exited", exit_code=1)
    world.do(ScaleService(service="db", replicas=1), RemoveVolume(volume="data-2"))
    world.refuses(RemoveVolume(volume="data-1"), "in use by service db")


def test_a_service_cannot_mount_a_volume_twice():
    twice = spec(mounts=mounts("data-1", "data-{{.Task.Slot}}"))
    World().refuses(
        CreateService(service_id="db", name="db", spec=twice, replicas=1), "data-1 twice", InvalidInput
    )


@pytest.mark.parametrize(("constraint", "node"), [("node.hostname==n3", "n3"), ("node.hostname==none", "n1")])
def test_a_replica_takes_its_volume_to_where_a_new_constraint_wants_it_or_stays(constraint, node):
    cluster = Cluster(World())
    cluster.world.service("db", "n1", mounts=mounts("data"))
    cluster.update("db", policy=Policy(placement=Placement(constraints=(constraint,))), command=("v2",))
    cluster.settle(20)
    assert (cluster.nodes("db"), home(cluster.world)) == ([node], node)
    assert cluster.commands("db") == ["v2" if node == "n3" else ""]


def test_the_source_keeps_its_copy_of_a_volume_whose_new_node_is_lost_at_once():
    world = World()
    world.service("db", "n1", mounts=mounts("data"))
    volume_id, label = world.state.volume_named("data").id, Label("cluster")
    world.move("db.1", "n2")
    assert fate_of_disk(world.state, "n1", volume_id, label) == "delete"
    world.move("db.1", "n3", until="committed")
    world.fail_node("n3")
    world.do(AbandonReplicas(node_id="n3"))
    assert fate_of_disk(world.state, "n2", volume_id, label) == "set aside"
