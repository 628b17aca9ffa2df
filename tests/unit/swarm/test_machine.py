"""What holds of the state machine whatever the log holds."""

import typing
from collections import Counter
from random import Random

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from swarm import machine as machine_module
from swarm.commands import AnyCommand
from swarm.commands.cluster import InitSwarm, SetAutoRebalance
from swarm.commands.nodes import AddNode, UpdateNode
from swarm.commands.vms import CreateVm, RemoveVm
from swarm.errors import Conflict, HostError, IgniteError, Unavailable
from swarm.events import happenings
from swarm.machine import ClusterMachine, Entry, encode_entry, raise_if_refused
from swarm.recovery import make_sole_member
from swarm.roster import Roster
from swarm.state import State
from swarm.topology import Planner
from tests.unit.swarm.arbitrary import arbitrary_command
from tests.unit.swarm.cluster import Cluster
from tests.unit.swarm.world import World, add_image, facts, spec

PROGRESS = {"pending": 0, "starting": 1, "running": 2, "hibernated": 2, "exited": 3, "failed": 3, "lost": 3}
seeds = st.integers(0, 2**32)


def busy_world():
    """Has room for only 13 addresses and 6 nodes."""
    world = World(memory_mib=2048, subnet="10.213.0.0/28", node_subnet="10.212.0.0/28")
    world.service("web", "n1", "n2", None, publish=[80])
    world.service("lock", "n3", singleton=True)
    world.run("db", "n2")
    world.move("db", "n3", until="copying")
    return world


def busy_machine():
    return busy_world().machine


def entries(random, machine, count):
    """Some were decided on an earlier state, and some are repeats. Apply each before taking the next."""
    views, sent = [State(machine.state.tables())], []
    for number in range(count):
        if sent and random.random() < 0.05:
            yield random.choice(sent)
            continue
        if number % 10 == 0:
            views.append(State(machine.state.tables()))
        view = random.choice(views) if random.random() < 0.1 else machine.state
        sent.append(Entry(b"r%d" % number, float(number), view.version, arbitrary_command(random, view)))
        yield sent[-1]


def contents(state):
    return {name: value for name, value in vars(state).items() if name not in ("handovers", "journal")}


def assert_distinct(values):
    assert [value for value, count in Counter(values).items() if count > 1] == []


def check_ownership(state):
    vms, services, nodes = state.vms.values(), state.services.values(), state.nodes.values()
    live = [vm for vm in vms if not vm.has_ended]
    published = [port.published for owner in (*services, *live) for port in owner.ports]
    virtual = [address for service in services for address in service.virtual_addresses]
    assert_distinct(nic.address for nic in (*virtual, *(nic for vm in vms for nic in vm.attachments)))
    assert_distinct(volume for vm in live if vm.node_id for volume in vm.volumes)
    assert_distinct(volume.name for volume in state.volumes.values())
    assert_distinct(network.vni for network in state.networks.values())
    assert_distinct(owner.name.lower() for owner in (*services, *(vm for vm in vms if not vm.replica)))
    assert_distinct([*published, *{node.facts.join_port for node in nodes}])
    slots = Counter((vm.replica.service_id, vm.replica.slot) for vm in live if vm.replica)
    assert max(slots.values(), default=0) <= 2
    assert_distinct(vm.replica.service_id for vm in live if vm.is_singleton and vm.replica.slot == 1)
    assert_distinct(node.name.lower() for node in nodes)
    assert_distinct(node.number for node in nodes)
    assert_distinct(node.facts.public_key for node in nodes)
    assert all(vm.replica.slot >= 1 for vm in vms if vm.replica)


def check_references(state):
    held = Counter()
    for vm in state.vms.values():
        assert vm.spec.image_digest in state.images
        assert vm.platform in ("", *state.platforms)
        assert {nic.network for nic in vm.attachments} <= state.networks.keys()
        assert set(vm.volumes) <= state.volumes.keys()
        if vm.has_ended:
            assert vm.move is None
            assert vm.finished is not None
            continue
        assert {nic.network for nic in vm.attachments} == {use.name for use in vm.spec.networks}
        assert_distinct(nic.card for nic in vm.attachments)
        assert all(nic.card < vm.cards for nic in vm.attachments)
        assert {grant.source for grant in vm.spec.configs} <= state.configs.keys()
        assert not vm.node_id or all(state.volumes[each].node_id == vm.node_id for each in vm.volumes)
        assert vm.node_id == "" if vm.state == "pending" else vm.node_id in state.nodes
        holders = {vm.node_id} - {""}
        if move := vm.move:
            assert vm.node_id == (move.destination if move.stage == "committed" else move.source)
            assert move.source != move.destination
            holders |= set() if move.stage == "queued" else {move.source, move.destination}
        assert holders <= state.nodes.keys()
        if vm.state != "hibernated":
            held.update(dict.fromkeys(holders, vm.spec.memory_mib))
    assert held == state.reserved_mib


def check_histories(state):
    for snapshot in state.snapshots.values():
        assert snapshot.parent in ("", *state.snapshots)
        assert snapshot.spec.image_digest in state.images
    assert_distinct(
        (each.vm_id, each.number)
        for each in state.snapshots.values()
        if each.vm_id in state.vms and not state.vms[each.vm_id].replica
    )
    for vm in state.vms.values():
        assert vm.head in ("", *state.snapshots)
        assert vm.restore or vm.state != "hibernated"
        if restore := vm.restore:
            assert {restore.snapshot_id, restore.fallback} <= {"", *state.snapshots}
            assert vm.state in ("pending", "starting", "hibernated")
            assert restore.volumes or not (restore.memory and state.snapshots[restore.snapshot_id].volume_mib)
        if vm.operation or vm.is_being_restored:
            assert vm.move is None or vm.move.stage == "queued"


def check_state(state):
    assert contents(State(state.tables())) == contents(state)
    check_ownership(state)
    check_references(state)
    check_histories(state)


def check_step(before, reserved, command, state):
    for vm in state.vms.values():
        if (old := before.vms.get(vm.id)) and old.run == vm.run:
            assert PROGRESS[vm.state] >= PROGRESS[old.state] or vm.is_being_restored
            assert not old.has_ended or vm.state == old.state
            assert (old.desired, vm.desired) != ("stopped", "running")
    # A node may report less memory than it had, and takes its VMs along to a new id.
    if not isinstance(command, AddNode | UpdateNode | InitSwarm):
        for node_id, mib in (state.reserved_mib - reserved).items():
            assert reserved[node_id] + mib <= state.nodes[node_id].facts.memory_mib


def apply_and_check(machine, entry):
    state, earlier = machine.state, machine.outcome_of(entry.request_id)
    before, reserved = state.tables(), state.reserved_mib.copy()
    outcome = machine.apply(encode_entry(entry))
    if earlier is not None:
        assert (outcome, state.tables()) == (earlier, before)
    elif outcome:
        assert state.tables() == replace(before, version=before.version + 1)
    check_state(state)
    check_step(before, reserved, entry.command, state)
    return outcome


@settings(max_examples=60)
@given(seed=seeds, is_founded=st.sampled_from([True, True, True, False]))
def test_no_sequence_of_commands_breaks_an_invariant(seed, is_founded):
    machine = busy_machine() if is_founded else ClusterMachine()
    for entry in entries(Random(seed), machine, 200):
        apply_and_check(machine, entry)


@settings(max_examples=40)
@given(seed=seeds)
def test_the_leader_settles_any_state_and_every_change_can_be_told(seed):
    world = busy_world()
    for entry in entries(Random(seed), world.machine, 200):
        world.machine.apply(encode_entry(entry))
    cluster = Cluster(world)
    cluster.settle(seconds=120, tolerate_refusals=True)
    cluster.turn(tolerate_refusals=False)
    check_state(world.state)
    for change in world.state.journal.since(world.state.journal.earliest):
        assert all(each.type and each.action and each.name for each in happenings(change))


def test_the_arbitrary_sequences_get_every_command_accepted():
    accepted = set()
    for seed in range(150):
        machine = busy_machine() if seed % 10 else ClusterMachine()
        for entry in entries(Random(seed), machine, 200):
            if not machine.apply(encode_entry(entry)):
                accepted.add(type(entry.command))
    assert accepted == set(typing.get_args(AnyCommand))


@settings(max_examples=40)
@given(seed=seeds, cut=st.integers(0, 149))
def test_a_snapshot_and_the_rest_of_the_log_equal_the_whole_log(seed, cut):
    whole, log = busy_machine(), []
    for position, entry in enumerate(entries(Random(seed), whole, 150)):
        if position == cut:
            capture = whole.snapshot()
        log.append((encode_entry(entry), whole.apply(encode_entry(entry))))
    restored = ClusterMachine()
    restored.restore(capture())  # encoded only now: later commands must not have reached it
    for data, outcome in log[cut:]:
        assert restored.apply(data) == outcome
    assert restored.snapshot()() == whole.snapshot()()
    assert contents(restored.state) == contents(whole.state)


@settings(max_examples=40)
@given(seed=seeds, survivor=st.sampled_from(["n1", "n2", "n3", "fresh"]))
def test_any_state_can_be_recovered_and_turned_into_a_network(seed, survivor):
    machine = busy_machine()
    for entry in entries(Random(seed), machine, 60):
        machine.apply(encode_entry(entry))
    state = machine.state
    make_sole_member(state, "survivor", facts(survivor, join_port=7000), "new", b"secret", 99.0)
    check_state(state)
    assert list(Roster.of(state).members) == ["survivor"]
    shares = Planner().follow(state, Roster.of(state), "survivor")
    reachable = {owner for owner, share in shares.items() if share.endpoints}
    assert reachable == {vm.id for vm in state.vms_on("survivor") if vm.attachments and not vm.has_ended}


def entry_for(world, request_id, command):
    return encode_entry(Entry(request_id, 0.0, world.state.version, command))


def test_a_repeat_gets_the_first_answer_and_no_second_effect():
    world = World()
    create = entry_for(world, b"create", CreateVm(vm_id="a", name="db", spec=spec()))
    rival = entry_for(world, b"rival", CreateVm(vm_id="b", name="db", spec=spec()))
    assert world.machine.apply(create) == b""
    refusal = world.machine.apply(rival)
    world.do(RemoveVm(vm_id="a", force=True))
    assert (world.machine.apply(create), world.machine.apply(rival)) == (b"", refusal)
    assert not world.state.vms
    with pytest.raises(Conflict, match="is taken"):
        raise_if_refused(refusal)


def test_a_repeat_takes_no_effect_even_after_it_has_been_forgotten(monkeypatch):
    monkeypatch.setattr(machine_module, "REMEMBERED_REQUESTS", 8)
    world = World(nodes=1)
    enable = entry_for(world, b"enable", SetAutoRebalance(enabled=True))
    world.machine.apply(enable)
    for _ in range(12):
        world.do(SetAutoRebalance(enabled=False))
        outcome = world.machine.apply(enable)
        assert not world.state.cluster.auto_rebalance
    assert world.machine.outcome_of(b"enable") is None
    with pytest.raises(Unavailable, match="catching up"):
        raise_if_refused(outcome)


def test_a_vm_cannot_be_created_before_the_cluster():
    machine = ClusterMachine()
    machine.apply(encode_entry(Entry(b"1", 0.0, 0, add_image())))
    with pytest.raises(IgniteError, match="no such network"):
        raise_if_refused(
            machine.apply(encode_entry(Entry(b"2", 0.0, 0, CreateVm(vm_id="a", name="a", spec=spec()))))
        )


GARBAGE = [
    b"",
    b"\x02" + encode_entry(Entry(b"1", 0.0, 0, add_image()))[1:],
    b"\x01\x81\xa1x" + b"\x91" * 100_000,
    b"\x01\x81\xa2\xff\xfe\x00",
    b"\x01"
    + msgspec.msgpack.encode({"request_id": b"1", "time": 0, "seen_version": 0, "command": {"type": "X"}}),
]


@given(st.sampled_from(GARBAGE) | st.binary().map(lambda rest: b"\x01" + rest))
def test_garbage_is_refused_and_leaves_no_trace(garbage):
    machine = ClusterMachine()
    with pytest.raises(HostError, match="cannot be read"):
        raise_if_refused(machine.apply(garbage))
    assert machine.snapshot()() == ClusterMachine().snapshot()()


@given(seed=seeds, position=st.integers(0, 500), byte=st.integers(0, 255))
def test_an_entry_with_one_wrong_byte_raises_nothing(seed, position, byte):
    machine = busy_machine()
    data = bytearray(encode_entry(next(entries(Random(seed), machine, 1))))
    data[position % len(data)] = byte
    machine.apply(bytes(data))
    check_state(machine.state)


def test_a_snapshot_from_a_later_release_is_refused():
    with pytest.raises(HostError, match="upgrade this node"):
        ClusterMachine().restore(b"\x02" + ClusterMachine().snapshot()()[1:])
