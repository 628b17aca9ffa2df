from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from swarm.commands.moves import RequestMove
from swarm.commands.nodes import LabelNode, SetAvailability
from swarm.commands.services import ScaleService
from swarm.constraints import parse_constraint, satisfies
from swarm.decisions.moves import destinations
from swarm.decisions.rebalance import plan_rebalance
from swarm.errors import InvalidInput, NotFound
from swarm.specs import Mount, Placement, Policy
from swarm.templates import fill_in
from tests.unit.swarm.cluster import Cluster
from tests.unit.swarm.world import World

SHARE = (Mount(type="bind", source="/srv", target="/srv"),)


def placed(**rules):
    return Policy(placement=Placement(**rules))


def label(world, node, **labels):
    world.do(LabelNode(node_id=node, add=labels))


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        ("node.labels.zone==east", True),
        (" NODE.LABELS.zone == EAST ", True),
        ("node.labels.Zone==east", False),
        ("node.labels.zone!=east", False),
        ("node.labels.disk!=ssd", True),
        ("node.labels.disk==ssd", False),
        ("node.hostname==n1", True),
        ("node.id!=n1", False),
        ("node.role==manager", True),
        ("node.role!=manager", True),
        ("node.platform.arch==amd64", True),
        ("node.platform.os==windows", False),
    ],
)
def test_constraints_mean_what_they_do_in_docker(constraint, holds):
    world = World(nodes=1)
    label(world, "n1", zone="east")
    assert satisfies(world.state.nodes["n1"], [constraint]) == holds


@given(
    st.tuples(st.sampled_from(["", "node.", "node.labels.", "node.id"]), st.text(" =!a.\n")).map("".join)
    | st.text()
)
def test_any_text_is_a_constraint_or_refused_in_one_line(text):
    try:
        parse_constraint(text)
    except InvalidInput as error:
        assert str(error).startswith("invalid --constraint")
        assert "\n" not in str(error)
    else:
        assert satisfies(World(nodes=1).state.nodes["n1"], [text]) in (True, False)


@given(st.text("{}. TaskSlot"))
def test_text_that_holds_no_known_placeholder_stays_as_it_is(text):
    assert fill_in(text, {"Node.ID": "x"}) == text


def test_a_replica_says_why_it_waits_and_starts_as_soon_as_it_can():
    world = World()
    cluster = Cluster(world)
    for node in ("n1", "n2"):
        label(world, node, disk="ssd")
        world.run(f"large-{node}", node, memory_mib=4000)
    world.service("web", replicas=1, policy=placed(constraints=("node.labels.disk==ssd",)))
    cluster.settle(2)
    assert world.state.vms_on("")[0].reason == "2 nodes lack memory, 1 fails the constraint"
    label(world, "n3", disk="ssd")
    cluster.turn()
    assert cluster.nodes("web") == ["n3"]


def test_a_replica_leaves_a_node_that_has_lost_its_label():
    world = World()
    cluster = Cluster(world)
    label(world, "n1", disk="ssd")
    world.service("web", "n1", policy=placed(constraints=("node.labels.disk==ssd",)))
    label(world, "n2", disk="ssd")
    world.do(LabelNode(node_id="n1", remove=("disk",)))
    world.refuses(LabelNode(node_id="n1", remove=("disk",)), "no such label", NotFound)
    cluster.settle(3)
    assert cluster.nodes("web") == ["n2"]
    assert world.state.vms["web.1"].reason == "node n1 no longer meets its constraints"


def test_the_limit_per_node_and_reserved_cpus_are_kept():
    world = World()
    cluster = Cluster(world)
    world.service("web", replicas=7, memory_mib=128, policy=placed(max_per_node=2))
    world.service("busy", replicas=4, memory_mib=128, vcpus=3, reserved_millicpus=2500)
    cluster.settle(2)
    assert (cluster.nodes("web"), cluster.nodes("busy")) == (
        sorted(["n1", "n2", "n3"] * 2),
        ["n1", "n2", "n3"],
    )
    assert {vm.name: vm.reason for vm in world.state.vms_on("")} == {
        "web.7": "3 nodes have the most replicas allowed per node",
        "busy.4": "3 nodes lack unreserved CPU",
    }


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.sampled_from(["", "a", "b"]), st.sampled_from("xy")), min_size=1, max_size=7),
    st.lists(st.integers(0, 5), max_size=3),
)
def test_preferences_spread_evenly_at_each_level_however_the_service_grows(places, steps):
    world = World(nodes=len(places))
    cluster = Cluster(world)
    zones = {f"n{number}": place for number, place in enumerate(places, 1)}
    for node, (zone, rack) in zones.items():
        label(world, node, rack=rack, **({"zone": zone} if zone else {}))
    world.service("web", memory_mib=128, policy=placed(spread_over=("node.labels.zone", "node.labels.rack")))
    for step in steps:
        world.do(ScaleService(service="web", replicas=world.state.services["web"].replicas + step))
        cluster.settle(1)
    paths = [(*place, node) for node, place in zones.items()]
    counts = Counter((*zones[node], node)[:depth] for node in cluster.nodes("web") for depth in (0, 1, 2, 3))
    assert counts[()] == sum(steps)
    for parent in {path[:depth] for path in paths for depth in (0, 1, 2)}:
        children = [counts[path[: len(parent) + 1]] for path in paths if path[: len(parent)] == parent]
        assert max(children) - min(children) <= 1


def test_moves_keep_to_constraints_limits_and_zones():
    world = World(nodes=4)
    for node, zone in (("n1", "a"), ("n2", "b"), ("n3", "b"), ("n4", "a")):
        label(world, node, zone=zone)
    rules = placed(constraints=("node.hostname!=n3",), spread_over=("node.labels.zone",), max_per_node=1)
    world.service("web", "n1", "n2", policy=rules)
    assert [node.id for node in destinations(world.state, world.state.vms["web.1"])] == ["n4"]
    world.refuses(RequestMove(vm_id="web.1", move_id="m", destination="n3"), "n3 fails the constraint")
    world.refuses(RequestMove(vm_id="web.1", move_id="m", destination="n2"), "the most per node")
    world.move("web.1", "n4")
    world.service("cache", "n1", "n1", "n1", "n1", policy=placed(spread_over=("node.labels.zone",)))
    assert {step.destination.id for step in plan_rebalance(world.state) if "cache" in step.vm.name} == {"n4"}


def test_a_global_service_follows_the_nodes():
    world = World()
    cluster = Cluster(world)
    world.service(
        "probe",
        mode="global",
        hostname="{{.Node.Hostname}}",
        policy=placed(constraints=("node.hostname!=n2",)),
    )
    world.add_node("n4")
    cluster.settle(2)
    assert [(vm.name, vm.node_id, vm.hostname) for vm in cluster.serving("probe")] == [
        (f"probe.{n}", f"n{n}", f"n{n}") for n in (1, 3, 4)
    ]
    world.refuses(ScaleService(service="probe", replicas=2), "is global")
    world.refuses(RequestMove(vm_id=cluster.serving("probe")[0].id, move_id="m"), "pinned to node n1")
    world.do(
        SetAvailability(node_id="n3", availability="drain"),
        SetAvailability(node_id="n4", availability="pause"),
    )
    cluster.update("probe", command=("v2",))
    cluster.settle()
    assert (cluster.nodes("probe"), cluster.commands("probe")) == (["n1", "n4"], ["", "v2"])
    world.do(*(SetAvailability(node_id=node, availability="active") for node in ("n3", "n4")))
    cluster.settle(5)
    assert (cluster.nodes("probe"), cluster.commands("probe")) == (["n1", "n3", "n4"], ["v2"] * 3)


def test_a_vm_that_shares_a_host_path_stays_and_such_a_replica_is_replaced_by_a_drain():
    world = World(nodes=2)
    cluster = Cluster(world)
    world.run("pet", "n1", mounts=SHARE)
    world.service("web", "n1", "n1", mounts=SHARE)
    world.refuses(
        RequestMove(vm_id="pet", move_id="m"), "pinned to node n1, because it shares the node's /srv"
    )
    assert plan_rebalance(world.state) == []
    world.do(SetAvailability(node_id="n1", availability="drain"))
    cluster.settle(3)
    assert (cluster.nodes("web"), world.placement()["pet"]) == (["n2", "n2"], "n1")


def test_each_replica_gets_its_own_values_for_placeholders():
    world = World()
    world.service(
        "web", "n2", hostname="{{.Service.Name}}-{{.Task.Slot}}", env=("ON={{.Node.Hostname}}", "T={{.X}}")
    )
    vm = world.state.vms["web.1"]
    assert (vm.hostname, vm.spec.env) == ("web-1", ("ON=n2", "T={{.X}}"))
