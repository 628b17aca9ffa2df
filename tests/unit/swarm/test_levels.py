import msgspec
import pytest

from swarm.commands.nodes import AddNode, UpdateNode
from swarm.commands.services import CreateService
from swarm.commands.vms import CreateVm, ReportVm
from swarm.commands.volumes import CreateVolume
from swarm.errors import Conflict
from swarm.levels import check_all_can_apply
from swarm.machine import Entry
from swarm.specs import Port
from tests.unit.formats.generate import SETS
from tests.unit.swarm.cluster import Cluster
from tests.unit.swarm.world import World, facts, ports, spec


@pytest.fixture
def mixed():
    world = World()
    world.do(UpdateNode(node_id="n2", facts=facts("n2", level=1, sealing_key="")))
    return world


def test_all_that_the_first_release_wrote_may_be_proposed(mixed):
    for line in (SETS / "0.1.0/entries.hex").read_text().split():
        check_all_can_apply(mixed.state, msgspec.msgpack.decode(bytes.fromhex(line)[1:], type=Entry).command)


@pytest.mark.parametrize(
    "command",
    [
        CreateVolume(name="data"),
        AddNode(node_id="n4", facts=facts("n4"), in_place_of=""),
        CreateVm(vm_id="a", name="a", spec=spec(user="www")),
        CreateVm(vm_id="a", name="a", spec=spec(labels={"a": "b"})),
        CreateVm(vm_id="a", name="a", spec=spec(), spare_cards=2),
        CreateVm(vm_id="a", name="a", spec=spec(), ports=ports(0)),
        CreateVm(vm_id="a", name="a", spec=spec(), ports=(Port(published=1, target=1, protocol="udp"),)),
        CreateService(service_id="a", name="a", spec=spec(), replicas=0, mode="global"),
        ReportVm(vm_id="a", node_id="n1", epoch=0, state="running", health="starting"),
    ],
)
def test_anything_newer_waits_until_every_node_is_upgraded(mixed, command):
    with pytest.raises(Conflict, match="node n2 runs an older release"):
        check_all_can_apply(mixed.state, command)
    mixed.do(UpdateNode(node_id="n2", facts=facts("n2")))
    check_all_can_apply(mixed.state, command)


def test_the_leader_keeps_old_services_going_with_old_commands_and_addresses_them_afterwards(mixed):
    cluster, do = Cluster(mixed), mixed.do

    def checked(*commands):
        for command in commands:
            check_all_can_apply(mixed.state, command)
            do(command)

    mixed.do = checked
    mixed.service("web", replicas=2, command=("crash",))
    cluster.settle(10)
    assert len(mixed.state.replicas_of("web")) > 2
    assert not mixed.state.services["web"].virtual_addresses
    mixed.do(UpdateNode(node_id="n2", facts=facts("n2")))
    cluster.turn()
    assert mixed.state.services["web"].virtual_addresses
