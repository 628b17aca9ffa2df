from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from swarm.commands.nodes import SetAvailability
from swarm.decisions.scheduler import check_could_ever_fit, check_fits_now, schedule
from swarm.errors import Conflict
from tests.unit.swarm.world import World, spec


def settle(world):
    world.carry_out(schedule(world.state))
    assert list(schedule(world.state)) == []


def test_replicas_spread_before_memory_evens_out():
    world = World()
    world.run("large", "n1", memory_mib=3000)
    world.service("web", None, None, None, None)
    settle(world)
    assert Counter(world.placement().values()) == {"n1": 2, "n2": 2, "n3": 1}


def test_a_vm_goes_where_the_smallest_share_of_memory_is_in_use():
    world = World(nodes=1)
    world.add_node("large", memory_mib=65536)
    world.run("a", "n1")
    world.run("b", "large", memory_mib=4096)
    world.run("c")
    settle(world)
    assert world.placement()["c"] == "large"


def test_a_vm_that_waits_says_why_and_is_placed_when_there_is_room():
    world = World(nodes=4, memory_mib=1024)
    world.add_node("small", cpus=1)
    world.fail_node("n3")
    world.do(SetAvailability(node_id="n4", availability="drain"))
    world.service("web", None, None, None, vcpus=2, memory_mib=1024)
    world.run("db", wanted_node="n3")
    world.run("stray", wanted_node="gone")
    settle(world)
    assert {vm.id: vm.reason for vm in world.state.vms_on("")} == {
        "web.3": "2 nodes lack memory, 1 has too few CPUs, 1 is down, 1 takes no new VMs",
        "db": "node n3 is down",
        "stray": "the node that it asks for has left the swarm",
    }
    world.report("web.1", "exited")
    settle(world)
    assert world.placement()["web.3"] == "n1"


def test_a_request_that_cannot_fit_is_refused_with_the_reason():
    world = World(nodes=2)
    world.service("web", "n1", "n2", memory_mib=4000)
    with pytest.raises(Conflict, match="no room for a VM with 1 vCPU and 512 MiB: 2 nodes lack memory"):
        check_fits_now(world.state, spec())
    check_could_ever_fit(world.state, spec(vcpus=4, memory_mib=4096))
    for too_large in (spec(vcpus=5), spec(memory_mib=4097)):
        with pytest.raises(Conflict, match=r"too large for every node \(the largest has 4 CPUs and 4096 MiB"):
            check_could_ever_fit(world.state, too_large)


def place_by_trying_every_node(state):
    placed = {vm.id: vm.node_id for vm in state.vms.values()}

    def rank(vm, node):
        there = [other for other in state.vms.values() if placed[other.id] == node.id]
        used = sum(other.spec.memory_mib for other in there)
        siblings = sum(other.name.split(".")[0] == vm.name.split(".")[0] for other in there)
        fits = used + vm.spec.memory_mib <= node.facts.memory_mib and vm.spec.vcpus <= node.facts.cpus
        if fits and node.state == "ready" and vm.wanted_node in ("", node.id):
            yield siblings, used / node.facts.memory_mib, node.id

    for vm in state.vms.values():
        if not vm.node_id:
            ranks = [ranked for node in state.nodes.values() for ranked in rank(vm, node)]
            placed[vm.id] = min(ranks)[2] if ranks else ""
    return placed


machines = st.tuples(st.sampled_from([0, 1024, 3000, 8192]), st.integers(1, 4), st.sampled_from([1, 1, 1, 0]))
workloads = st.tuples(st.integers(0, 7), st.sampled_from([128, 512, 1500]), st.integers(1, 3))


@given(st.lists(st.tuples(st.lists(machines, max_size=3), st.lists(workloads, max_size=3)), max_size=3))
def test_the_scheduler_agrees_with_trying_every_node_for_every_vm(rounds):
    world = World(nodes=1)
    for new_machines, new_workloads in rounds:
        for memory_mib, cpus, is_up in new_machines:
            name = f"n{len(world.state.nodes) + 1}"
            world.add_node(name, memory_mib=memory_mib, cpus=cpus)
            if not is_up:
                world.fail_node(name)
        for replicas, memory_mib, vcpus in new_workloads:
            name = f"w{world.state.version}"
            if replicas > 1:
                world.service(name, *[None] * replicas, memory_mib=memory_mib, vcpus=vcpus)
            else:
                world.run(name, wanted_node="n2" * replicas, memory_mib=memory_mib, vcpus=vcpus)
        expected = place_by_trying_every_node(world.state)
        settle(world)
        assert world.placement() == expected
