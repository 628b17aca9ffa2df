from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from swarm.commands.networks import CreateNetwork
from swarm.commands.services import CreateService, RemoveService
from swarm.commands.vms import AssignVm, StopVm
from swarm.journal import CHANGES_KEPT
from swarm.machine import encode_entry
from swarm.overlay.plan import NOTHING, Endpoint, Share, VirtualAddress
from swarm.records import Attachment
from swarm.roster import Roster
from swarm.specs import NetworkUse
from swarm.state import State
from swarm.topology import Planner, plan_layout
from tests.unit.swarm.test_machine import busy_machine, entries
from tests.unit.swarm.world import World, key, ports, spec

FIRST, SECOND, VIRTUAL = "10.213.0.2", "10.213.0.3", "10.213.9.9"


@pytest.fixture
def world():
    return World()


def plan(world, node="n1", private_key="private"):
    return plan_layout(world.state, Roster.of(world.state), node, private_key)


def shares(state, node="n1", planner=None):
    return (planner or Planner()).follow(state, Roster.of(state), node)


def names(share):
    return {name.name: name.addresses for name in share.names}


def change_service(world, name, **changes):
    world.state.put_service(replace(world.state.services[name], **changes))


def test_every_other_node_is_a_peer(world):
    result = plan(world, "n2")
    assert (result.tunnel.address, result.segment_address) == ("10.212.0.2", "10.212.128.2")
    assert (result.tunnel.mtu, result.segments[0].mtu) == (1420, 1370)
    peers = {peer.public_key: peer.tunnel_address for peer in result.tunnel.peers}
    assert peers == {key("n1"): "10.212.0.1", key("n3"): "10.212.0.3"}
    assert plan(World(nodes=1), private_key=None).tunnel is None


def test_a_service_leads_only_to_replicas_in_rotation(world):
    world.service("Web", "n1", "n2", None, None, "n2", "n2", publish=[8080])
    world.do(StopVm(vm_id="Web.2"), AssignVm(vm_id="Web.3", node_id="n3"))
    world.state.put_vm(replace(world.state.vms["Web.5"], health="unhealthy"))
    serving = (FIRST, world.state.vms["Web.6"].attachments[0].address)
    result = shares(world.state)
    assert names(result["Web"]) == {"web": serving, "tasks.web": serving}
    assert names(result["Web.2"]) == {"web.2": (SECOND,)}
    assert (result["Web"].backends, result["Web"].local_backends) == (serving, (FIRST,))
    assert [result[f"Web.{slot}"].endpoints[0].host for slot in (1, 2, 3)] == [
        None,
        "10.212.0.2",
        "10.212.0.3",
    ]
    assert "Web.4" not in result


def test_a_services_name_and_aliases_give_its_virtual_address(world):
    world.service("web", "n1", networks=(NetworkUse(name="default", aliases=("Shop",)),))
    change_service(world, "web", virtual_addresses=(Attachment(network="default", address=VIRTUAL),))
    result = shares(world.state)
    assert names(result["web"]) == {
        "web": (VIRTUAL,),
        "shop": (VIRTUAL,),
        "tasks.web": (FIRST,),
        "tasks.shop": (FIRST,),
    }
    assert "shop" not in names(result["web.1"])
    assert result["web"].virtual_addresses == (VirtualAddress(1, VIRTUAL, (FIRST,)),)


def test_a_replica_on_a_former_network_is_no_backend_on_the_new_one(world):
    world.service("web", "n1")
    world.do(CreateNetwork(network_id="new", name="new", subnet="10.50.0.0/24"))
    moved = replace(world.state.services["web"].spec, networks=(NetworkUse(name="new"),))
    change_service(
        world, "web", spec=moved, virtual_addresses=(Attachment(network="new", address="10.50.0.2"),)
    )
    share, vni = shares(world.state)["web"], world.state.networks["new"].vni
    assert share.virtual_addresses == (VirtualAddress(vni, "10.50.0.2", ()),)
    assert {each.vni: each.addresses for each in share.names if each.name == "web"} == {
        vni: ("10.50.0.2",),
        1: (FIRST,),
    }


def test_a_vm_holds_its_ports_until_it_has_ended(world):
    planner = Planner()
    world.run("db", publish=[5432])
    assert shares(world.state, planner=planner) == {"db": Share(ports=ports(5432))}
    world.start("db", "n1")
    assert shares(world.state, planner=planner)["db"].backends == (FIRST,)
    world.report("db", "exited")
    assert shares(world.state, planner=planner) == {"db": NOTHING}


def test_a_removed_services_replica_is_not_taken_for_one_of_its_namesake(world):
    world.service("Web", "n1")
    world.do(
        RemoveService(service="web"), CreateService(service_id="new", name="web", spec=spec(), replicas=1)
    )
    result = shares(world.state)
    assert names(result["new"]) == {"web": (), "tasks.web": ()}
    assert all(name.is_fallback for name in result["Web.1"].names)


def test_one_replicas_change_touches_it_and_its_service_alone(world):
    planner = Planner()
    for name in ("web", "shop"):
        world.service(name, "n1", "n2")
    shares(world.state, planner=planner)
    world.report("web.1", "failed")
    assert shares(world.state, planner=planner).keys() == {"web", "web.1"}


def test_a_planner_that_is_too_far_behind_starts_again(world):
    planner = Planner()
    world.run("db", "n1")
    shares(world.state, planner=planner)
    world.report("db", "exited")
    for _ in range(CHANGES_KEPT):
        world.state.tags["noise"] = ""
    assert shares(world.state, planner=planner) == {"db": NOTHING}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_following_the_changes_gives_what_planning_from_scratch_does(seed):
    random, machine, planner, followed = Random(seed), busy_machine(), Planner(), {}
    for entry in entries(random, machine, 150):
        machine.apply(encode_entry(entry))
        if random.random() < 0.5:
            state = State(machine.state.tables()) if random.random() < 0.03 else machine.state
            followed |= shares(state, planner=planner)
            assert {owner: share for owner, share in followed.items() if share != NOTHING} == shares(state)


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
    seen = [shares(world.state, node)["db"].endpoints for node in ("n1", "n2", "n3")]
    assert seen == [(Endpoint(1, FIRST, host),) for host in hosts]
