import pytest

from swarm.commands.nodes import AbandonReplicas
from swarm.commands.vms import PauseVm, ReportVm, StartVm, StopVm
from swarm.decisions.restarts import will_restart
from swarm.specs import Policy, RestartPolicy
from tests.unit.swarm.cluster import Cluster
from tests.unit.swarm.world import World

CASES = [
    ({"condition": "none"}, "crash", 1),
    ({"condition": "on-failure"}, "finish", 1),
    ({"condition": "on-failure", "max_attempts": 2}, "crash", 3),
    ({"condition": "any", "max_attempts": 3}, "finish", 4),
    ({"condition": "any", "delay": 25}, "crash", 3),
    ({"condition": "any"}, "crash", 7),
]


@pytest.mark.parametrize(("policy", "command", "runs"), CASES)
def test_how_often_a_replica_runs_in_a_minute(policy, command, runs):
    cluster = Cluster(World())
    cluster.world.service(
        "web", replicas=1, command=(command,), policy=Policy(restart=RestartPolicy(**policy))
    )
    cluster.settle(60)
    assert sum(reason.startswith("creating") for reason in cluster.reasons) == runs


@pytest.mark.parametrize(("policy", "command", "runs"), CASES)
def test_how_often_a_standalone_vm_runs_in_a_minute(policy, command, runs):
    cluster = Cluster(World())
    cluster.world.run("pet", command=(command,), restart=RestartPolicy(**policy))
    cluster.settle(60)
    assert cluster.world.state.vms["pet"].run + 1 == runs


def test_an_unhealthy_replica_gets_no_traffic_and_is_replaced_with_back_off():
    cluster = Cluster(World())
    cluster.world.service(
        "web", replicas=1, command=("ill",), policy=Policy(restart=RestartPolicy(condition="on-failure"))
    )
    cluster.observe = lambda: served.extend(cluster.serving("web"))
    served = []
    cluster.settle(60)
    assert served == []
    assert "stopping web.1: it is unhealthy: no answer" in cluster.reasons
    assert 4 < sum(reason.startswith("creating") for reason in cluster.reasons) < 8


@pytest.mark.parametrize(("condition", "replicas"), [("none", 0), ("on-failure", 1)])
def test_a_lost_replica_is_replaced_unless_nothing_is(condition, replicas):
    cluster = Cluster(World())
    cluster.world.service("web", "n2", policy=Policy(restart=RestartPolicy(condition=condition)))
    cluster.world.fail_node("n2")
    cluster.world.do(AbandonReplicas(node_id="n2"))
    cluster.settle(2)
    assert len(cluster.serving("web")) == replicas


def test_a_stop_during_the_pause_ends_the_restarts():
    world = World()
    world.run("pet", "n1", restart=RestartPolicy())
    world.report("pet", "exited", exit_code=1)
    assert will_restart(world.state.vms["pet"])
    world.do(StopVm(vm_id="pet"))
    world.refuses(StartVm(vm_id="pet", after_run=0), "stopped or started since")
    Cluster(world).settle(5)
    assert (world.state.vms["pet"].state, will_restart(world.state.vms["pet"])) == ("exited", False)


def test_a_vm_starts_again_where_its_disk_is_with_its_address_and_ports():
    world = World()
    world.run("pet", "n2", publish=[80])
    before = world.state.vms["pet"]
    world.do(PauseVm(vm_id="pet", paused=True), StopVm(vm_id="pet"))
    world.report("pet", "exited", exit_code=143)
    world.run("other", "n1", publish=[80])
    world.refuses(StartVm(vm_id="pet"), "port 80 is already published by other")
    world.report("other", "exited")
    world.do(StartVm(vm_id="pet"), StartVm(vm_id="pet"))
    vm = world.state.vms["pet"]
    assert (vm.state, vm.run, vm.node_id, vm.exit_code, vm.paused) == ("starting", 1, "n2", None, False)
    assert (vm.attachments, vm.ports, vm.has_disk) == (before.attachments, before.ports, True)
    world.refuses(ReportVm(vm_id="pet", node_id="n2", epoch=0, run=0, state="exited"), "out of date")


def test_a_replica_or_a_vm_without_its_node_cannot_be_started():
    world = World()
    world.service("web", "n1")
    world.run("pet", "n2")
    for vm_id in ("web.1", "pet"):
        world.report(vm_id, "exited")
    world.fail_node("n2")
    world.refuses(StartVm(vm_id="web.1"), "is a replica")
    world.refuses(StartVm(vm_id="pet"), "n2, which is down")


def test_nothing_takes_a_vms_room_while_it_restarts():
    world = World(nodes=1, memory_mib=512)
    world.run("pet", "n1")
    world.service("web", None)
    world.do(StopVm(vm_id="pet", manner="restart"))
    Cluster(world).settle(3)
    assert (world.state.vms["pet"].state, world.state.vms["pet"].run) == ("running", 1)
