"""The scenarios of test_stock_faults.py, against the wrapped library."""

from random import Random

import pytest

from swarm.errors import Conflict, IgniteError
from swarm.raft import MAX_COMMAND_SIZE, DamagedStore, Tuning
from swarm.raft.messages import Append, SnapshotChunk
from tests.unit.raft.network import Network
from tests.unit.raft.test_stock_faults import pickle_that_touches

EAGER_SNAPSHOTS = Tuning(snapshot_after_entries=5, kept_entries=0)


def trio(**options):
    return Network("ABC", **options).form("ABC")


def padded(count):
    return [b"%d" % number + b"x" * 20_000 for number in range(count)]


def replace_leader(network):
    network.run_until(lambda: network.leader not in (None, "A"))
    return network.leader


async def test_1_a_flipped_bit_in_the_journal(loopback):
    raft = await loopback.open("A", bootstrap=True)
    await raft.propose(b"replicas=1")
    await loopback.stop("A")
    path = loopback.directory / "A" / "log"
    path.write_bytes(path.read_bytes().replace(b"replicas=1", b"replicas=9"))
    with pytest.raises(DamagedStore, match="fails its checksum"):
        await loopback.open("A", bootstrap=True)


@pytest.mark.parametrize(("voters", "jammed"), [("A", "A"), ("ABC", "A"), ("ABC", "BC"), ("ABCDE", "CDE")])
def test_1_nothing_is_acknowledged_before_a_majority_has_synced(voters, jammed):
    network = Network(voters).form(voters)
    for name in jammed:
        network.jam_disk(name)
    request = network.propose("A", b"write")
    network.run(3)
    assert request.outcome is None
    assert not any(network.machine(name).items for name in voters)
    network.resume(jammed[0])
    assert network.finish(request) == b"0"


async def test_2_a_pickle_from_a_stranger(loopback, tmp_path):
    raft = await loopback.start("A", bootstrap=True)
    for sender in (loopback.address(99), loopback.addresses["B"]):
        frame = pickle_that_touches(tmp_path / "touched")
        assert await loopback.answer_to(frame, sender=sender, receiver="A") == b""
    assert not (tmp_path / "touched").exists()
    assert await raft.propose(b"still here") == b"0"


def test_3_a_deposed_leader_is_sent_a_snapshot():
    network, sent = trio(tuning=EAGER_SNAPSHOTS), set()
    network.tap = lambda _sender, receiver, envelope: sent.add((receiver, type(envelope.message)))
    network.isolate("A")
    ghost = network.propose("A", b"ghost")
    leader = replace_leader(network)
    for number in range(10):
        network.finish(network.propose(leader, b"%d" % number))
    network.run(0.5)
    network.heal()
    assert network.finish(ghost) == b"10"  # acknowledged only as a new entry, which the leader holds
    assert ("A", SnapshotChunk) in sent
    assert network.machine(leader).items[10] == b"ghost"


def test_4_entries_are_sent_again_after_they_were_acknowledged():
    network, batches = trio(tuning=Tuning(batch_bytes=65_536)), []

    def record(_sender, _receiver, envelope):
        if isinstance(envelope.message, Append) and envelope.message.entries:
            batches.append(envelope)

    network.tap = record
    network.cut("A", "C")
    requests = [network.propose("A", command) for command in padded(10)]
    network.run_until(lambda: all(request.succeeded for request in requests))
    assert len(batches) == 3
    network.nodes["B"].core.receive("A", batches[0])
    network.crash("A")
    assert network.machine(replace_leader(network)).items == padded(10)


def test_5_an_isolated_leader_removes_both_other_voters():
    network = trio()
    network.hold("A", "B")
    network.hold("A", "C")
    network.change_members("A", "AC")
    with pytest.raises(Conflict, match="under way"):
        network.change_members("A", "A")
    request = network.propose("A", b"a")
    assert network.finish(network.propose(replace_leader(network), b"b")) == b"0"
    assert request.outcome is None


@pytest.mark.parametrize("moment", range(30))
def test_6_power_fails_during_a_snapshot(moment):
    network, acknowledged = trio(tuning=EAGER_SNAPSHOTS, seed=moment), []

    def write(number):
        def next_one(_request):
            acknowledged.append(b"%d" % number)
            if network.nodes["A"] is first_run:
                write(number + 1)

        network.propose("A", b"%d" % number, next_one)

    first_run = network.nodes["A"]
    network.isolate("C")
    write(0)
    network.run(0.1)
    snapshot = network.nodes["B"].disk.snapshot
    network.run_until(lambda: network.nodes["B"].writing and network.nodes["B"].writing.snapshot)
    network.run(moment * 0.0005)
    for name in "ABC":
        network.crash(name)
    network.heal()
    network.start("B")
    network.start("C")
    items = network.machine(replace_leader(network)).items
    assert snapshot.point.position and items[: len(acknowledged)] == acknowledged


def test_7_a_command_raises(caplog):
    network = trio()
    failed, following = network.propose("B", b"boom"), network.propose("B", b"next")
    assert network.finish(following) == b"0"
    assert isinstance(failed.outcome, IgniteError)
    assert "could not be applied" in caplog.text
    network.run(1)
    network.crash("C")
    network.start("C")
    assert all(network.machine(name).items == [b"next"] for name in "ABC")


def test_8_a_divergent_follower_is_several_batches_behind():
    network = trio(tuning=Tuning(batch_bytes=65_536))
    network.isolate("A")
    for number in range(3):
        network.propose("A", b"lost %d" % number)
    second = replace_leader(network)
    network.crash("A")
    for command in padded(20):
        network.finish(network.propose(second, command))
    assert network.hand_over(second)
    network.run_until(lambda: network.leader not in (None, second))
    network.start("A")
    network.heal()
    network.run(0.5)
    assert network.machine("A").items == padded(20)


@pytest.mark.parametrize("size", [200_000, MAX_COMMAND_SIZE])
def test_8_a_large_binary_command(size):
    network, command = trio(), Random(1).randbytes(size)
    assert network.finish(network.propose("B", command)) == b"0"
    network.run(0.5)
    assert network.machine("C").items == [command]


def test_9_one_follower_cannot_hear_the_leader():
    network = trio()
    term = network.status("B").term
    network.cut("A", "C")
    network.run(30)
    network.heal()
    network.run(1)
    assert {(network.status(name).leader, network.status(name).term) for name in "ABC"} == {("A", term)}


def test_9_the_leader_is_isolated():
    network = trio()
    network.isolate("A")
    network.run(network.tuning.election_max + 2 * network.tuning.heartbeat)
    assert network.status("A").leader is None
