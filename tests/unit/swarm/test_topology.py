import pytest

from swarm.commands.services import CreateService, RemoveService
from swarm.commands.vms import AssignVm, StopVm
from swarm.overlay.plan import Backend, Endpoint, PublishedPort
from swarm.roster import Roster
from swarm.topology import plan_network
from tests.unit.swarm.world import World, key, spec

FIRST, SECOND, THIRD = "10.213.0.2", "10.213.0.3", "10.213.0.4"


@pytest.fixture
def world():
    return World()


def plan(world, node="n1", private_key="private"):
    return plan_network(world.state, Roster.of(world.state), node, private_key)


def test_every_other_node_is_a_peer(world):
    result = plan(world, "n2")
    assert (result.tunnel.address, result.segment_address) == ("10.212.0.2", "10.212.128.2")
    assert (result.tunnel.mtu, result.segments[0].mtu) == (1420, 1370)
    peers = {peer.public_key: peer.tunnel_address for peer in result.tunnel.peers}
    assert peers == {key("n1"): "10.212.0.1", key("n3"): "10.212.0.3"}
    assert plan(World(nodes=1), private_key=None).tunnel is None


def test_a_service_leads_only_to_replicas_that_run_and_are_to_stay(world):
    world.service("Web", "n1", "n2", None, None, publish=[8080])
    world.do(StopVm(vm_id="Web.2"), AssignVm(vm_id="Web.3", node_id="n3"))
    result = plan(world)
    assert result.segments[0].names == {
        "web": (FIRST,),
        "web.1": (FIRST,),
        "web.2": (SECOND,),
        "web.3": (THIRD,),
        "Web.1": (FIRST,),
        "Web.2": (SECOND,),
        "Web.3": (THIRD,),  # the ids, which are host names
    }
    assert result.ports == (PublishedPort(8080, (Backend(FIRST, 80),)),)
    assert [endpoint.host for endpoint in result.segments[0].endpoints] == [None, "10.212.0.2", "10.212.0.3"]


def test_an_ended_vm_leaves_the_network(world):
    world.run("db", "n1", publish=[5432])
    assert plan(world).ports == (PublishedPort(5432, (Backend(FIRST, 80),)),)
    world.report("db", "exited")
    result = plan(world)
    assert (result.ports, result.segments[0].endpoints, result.segments[0].names) == ((), (), {})


def test_a_removed_services_replica_is_not_taken_for_one_of_its_namesake(world):
    world.service("Web", "n1")
    world.do(
        RemoveService(service="web"), CreateService(service_id="new", name="web", spec=spec(), replicas=1)
    )
    assert plan(world).segments[0].names == {"web": (), "Web.1": (FIRST,)}


@pytest.mark.parametrize(
    ("stage", "hosts"),
    [
        ("copying", [None, "10.212.0.1", "10.212.0.1"]),
        ("committed", [None, None, "10.212.0.2"]),
        ("done", ["10.212.0.2", None, "10.212.0.2"]),
    ],
)
def test_others_follow_a_move_at_its_commit_and_the_source_at_its_end(world, stage, hosts):
    world.run("db", "n1")
    world.move("db", "n2", until=stage)
    seen = [plan(world, node).segments[0].endpoints for node in ("n1", "n2", "n3")]
    assert seen == [(Endpoint(FIRST, host),) for host in hosts]
