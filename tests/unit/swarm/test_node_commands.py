"""How clusters are founded and recovered, and how nodes come and go."""

import pytest
from msgspec.structs import replace

from swarm.commands.cluster import InitSwarm, RotateToken
from swarm.commands.nodes import (
    AbandonReplicas,
    AddNode,
    BeginRemoval,
    ReleaseNode,
    RemoveNode,
    UpdateNode,
)
from swarm.decisions.scheduler import schedule
from swarm.errors import NotFound
from swarm.recovery import make_sole_member
from swarm.roster import Roster
from tests.unit.swarm.world import PLATFORM, World, add_image, facts, found, image, key


@pytest.fixture
def world():
    return World()


def states(world):
    return {vm.id: vm.state for vm in world.state.vms.values()}


def test_a_cluster_is_founded_once_and_made_a_swarm_once():
    world = World(nodes=1)
    world.refuses(found(), "exists already")
    init = InitSwarm(
        node_id="n1", facts=facts("n1", cpus=9), underlay_mtu=9000, signing_seed=b"seed", join_secret=b"old"
    )
    world.do(init, RotateToken(join_secret=b"new"))
    world.refuses(init, "already part of a swarm")
    cluster = world.state.cluster
    assert (cluster.underlay_mtu, cluster.signing_seed, cluster.join_secret) == (9000, b"seed", b"new")
    assert world.state.nodes["n1"].facts.cpus == 9


def test_a_node_is_down_until_it_is_heard_and_adding_it_again_changes_nothing(world):
    world.do(AddNode(node_id="n4", facts=facts("n4")))
    added = world.state.nodes["n4"]
    world.do(AddNode(node_id="n4", facts=facts("n4")))
    assert world.state.nodes["n4"] == added
    assert (added.number, added.state) == (4, "down")


def test_a_node_needs_its_own_id_name_key_and_join_port(world):
    world.run("db", publish=[7000])
    world.refuses(AddNode(node_id="n2", facts=facts("n4")), "another node has this id")
    world.refuses(
        AddNode(node_id="n4", facts=facts("N2")), "already has a node named n2; .* `ign node rm n2`"
    )
    world.refuses(AddNode(node_id="n4", facts=facts("n4", join_port=7000)), "db publishes port 7000")
    world.refuses(UpdateNode(node_id="n3", facts=facts("n3", public_key=key("n2"))), "n2 has the same key")
    world.refuses(UpdateNode(node_id="n9", facts=facts("n9")), "not in this swarm", NotFound)


def test_a_node_that_lost_its_log_keeps_all_that_was_its_own_under_a_new_id(world):
    world.do(add_image("other", origin="n2"))
    world.run("db", "n2")
    world.run("arrived", "n1")
    world.run("waiting", wanted_node="n2")
    world.move("arrived", "n2", until="committed")
    leaving = world.move("db", "n3", until="copying")
    world.add_node("anew", name="n2", public_key=key("n2"))
    world.carry_out(schedule(world.state))
    assert world.placement() == {"db": "anew", "arrived": "anew", "waiting": "anew"}
    assert world.state.vms["arrived"].move.destination == "anew"
    assert world.outcome(leaving) == ("failed", "node n2 joined anew")
    assert world.state.images[image("other").digest].origin == "anew"
    assert {node.id: node.number for node in world.state.nodes.values()} == {"n1": 1, "n3": 3, "anew": 2}


def test_a_wiped_node_takes_its_own_place_and_its_vms_are_lost(world):
    world.run("db", "n2")
    world.do(AddNode(node_id="anew", facts=facts("n2", public_key=key("fresh"))))
    assert list(world.state.nodes) == ["n1", "n3", "anew"]
    assert (world.state.vms["db"].state, world.state.vms["db"].reason) == ("lost", "node n2 came back wiped")


@pytest.mark.parametrize("late_key", ["fresh", "before the wipe"])
@pytest.mark.parametrize(("name", "predecessor"), [("n2", "n2"), ("n4", "")])
def test_an_attempt_to_join_that_lands_late_does_not_displace_the_next(world, name, predecessor, late_key):
    second = AddNode(node_id="second", facts=facts(name, public_key=key("fresh")), in_place_of=predecessor)
    world.do(second, second)
    first = replace(second, node_id="first", facts=facts(name, public_key=key(late_key)))
    world.refuses(first, "another attempt")
    assert world.state.nodes["second"].name == name


def test_a_full_swarm_takes_no_newcomer_but_takes_a_wiped_node_back():
    world = World(nodes=6, node_subnet="10.212.0.0/28")
    world.refuses(AddNode(node_id="n7", facts=facts("n7")), "10.212.0.0/28 has room for 6 nodes")
    world.do(AddNode(node_id="anew", facts=facts("n2", public_key=key("fresh"))))
    assert world.state.nodes["anew"].number == 2


def test_nodes_that_are_alike_share_one_platform_record(world):
    for name in ("n1", "n2"):
        world.do(UpdateNode(node_id=name, facts=facts(name), platform=PLATFORM))
    world.do(UpdateNode(node_id="n1", facts=facts("n1")))
    world.do(UpdateNode(node_id="n3", facts=facts("n3"), platform=replace(PLATFORM, host_cpu="Rome")))
    platforms = world.state.platforms
    assert [platforms[node.platform].host_cpu for node in world.state.nodes.values()] == [
        "Milan",
        "Milan",
        "Rome",
    ]
    assert len(platforms) == 2


def test_only_a_dead_nodes_replicas_are_given_up(world):
    world.run("db", "n2")
    world.service("web", "n2")
    world.service("lock", "n2", singleton=True)
    world.refuses(AbandonReplicas(node_id="n2"), "node n2 is back")
    world.fail_node("n2")
    world.do(AbandonReplicas(node_id="n2", only_singletons=True))
    assert states(world) == {"db": "running", "web.1": "running", "lock.1": "lost"}
    world.do(AbandonReplicas(node_id="n2"))
    assert states(world) == {"db": "running", "web.1": "lost", "lock.1": "lost"}


def test_a_node_leaves_in_three_steps(world):
    world.run("db", "n2")
    world.refuses(BeginRemoval(node_id="n2"), "node n2 is up; run `ign swarm leave` on it, or use --force")
    world.do(ReleaseNode(node_id="n2"), BeginRemoval(node_id="n2", force=True))
    world.refuses(RemoveNode(node_id="n2"), "has not been released")
    world.refuses(AddNode(node_id="anew", facts=facts("n2")), "is being removed")
    world.do(ReleaseNode(node_id="n2"), RemoveNode(node_id="n2"))
    assert (list(world.state.nodes), states(world)) == (["n1", "n3"], {"db": "lost"})


def test_the_last_node_that_is_up_cannot_be_removed(world):
    world.fail_node("n2")
    world.do(BeginRemoval(node_id="n3", force=True))
    world.refuses(BeginRemoval(node_id="n1", force=True), "n1 is the only node that is up")


def recover(world, node_id, own_facts):
    world.service("web", "n1", "n2")
    world.service("lock", "n3", singleton=True)
    world.run("here", "n2")
    world.run("there", "n3")
    move_id = world.move("here", "n1", until="copying")
    make_sole_member(world.state, node_id, own_facts, "recovered", b"new secret", world.now)
    assert world.outcome(move_id) == ("failed", "the swarm was recovered")
    assert (world.state.cluster.id, world.state.cluster.join_secret) == ("recovered", b"new secret")
    assert list(Roster.of(world.state).members) == [node_id]
    assert world.state.nodes[node_id].state == "ready"
    assert world.state.services["lock"].unconfirmed_end


def test_a_survivor_keeps_its_vms_and_the_others_standalone_vms_wait_for_their_nodes(world):
    recover(world, "n2", facts("n2"))
    assert world.placement() == {"web.2": "n2", "here": "n2", "there": "n3"}
    world.do(AddNode(node_id="back", facts=facts("n3")), BeginRemoval(node_id="n1"))
    assert world.placement()["there"] == "back"
    assert {node.id: node.standing for node in world.state.nodes.values()} == {
        "n2": "member",
        "back": "member",
    }


def test_another_machine_with_a_known_name_does_not_inherit_vms_whose_disks_it_lacks(world):
    recover(world, "fresh", facts("N2"))
    assert world.placement() == {"there": "n3"}
    assert world.state.vms["here"].reason == "another machine took the place of n2"
