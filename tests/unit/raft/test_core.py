"""Scenarios on the simulated network. All times are virtual."""

import pytest

from swarm.errors import Conflict, InvalidInput, Unavailable
from swarm.raft import MAX_COMMAND_SIZE, Tuning
from swarm.raft.messages import (
    Accepted,
    Append,
    Envelope,
    ProtocolViolation,
    RequestVote,
    SnapshotChunk,
    VoteGranted,
)
from swarm.raft.records import Entry, Kind, Point, pack
from tests.unit.raft.network import Network

SMALL = Tuning(snapshot_after_entries=10, kept_entries=2, batch_bytes=16)


def write(network, name, count):
    for _ in range(count):
        network.finish(network.propose(name, b"at %f" % network.now))


def tell(network, sender, receiver, message, *, terms_ahead=0):
    term = network.status(receiver).term + terms_ahead
    network.nodes[receiver].core.receive(sender, Envelope(1, term, message))


@pytest.mark.parametrize("origin", "BD")
@pytest.mark.parametrize("moment", range(8))
def test_a_proposal_outlives_its_leader_and_is_applied_once(origin, moment):
    network = Network("ABCD", seed=moment).form("ABC", "D")
    request = network.propose(origin, b"write")
    network.run(moment * 0.0015)
    network.crash("A")
    assert network.finish(request) == b"0"
    network.run(3)
    assert [network.machine(name).calls for name in "BCD"] == [1, 1, 1]


def test_a_proposal_that_is_lost_with_its_link_is_sent_again():
    network = Network("ABC").form("ABC")
    network.hold("B", "A")
    request = network.propose("B", b"write")
    network.run(0.01)
    network.cut("A", "B")
    network.heal()
    assert network.finish(request) == b"0"


def test_requests_are_bounded_in_size_and_number():
    network = Network("ABC", tuning=Tuning(pending_requests=3, pending_bytes=100)).form("ABC")
    network.isolate("B")
    with pytest.raises(InvalidInput):
        network.propose("B", bytes(MAX_COMMAND_SIZE + 1))
    first = network.propose("B", bytes(60))
    with pytest.raises(Unavailable, match="60 bytes"):
        network.propose("B", bytes(60))
    network.nodes["B"].core.requests.cancel(first.ticket)
    for command in (b"a" * 60, b"b", b"c"):
        network.propose("B", command)
    with pytest.raises(Unavailable, match="3 requests"):
        network.barrier("B")


@pytest.mark.parametrize("reader", "AD")
def test_a_deposed_leader_confirms_no_read(reader):
    network = Network("ABCD").form("ABC", "D")
    network.pause("A")
    for one in "AD":
        for other in "BC":
            network.cut(one, other)
    network.finish(network.propose("B", b"write"))
    network.resume("A")
    assert network.status("A").is_leader
    read = network.barrier(reader)
    network.run(5)
    assert read.outcome is None
    network.heal()
    network.finish(read)
    assert network.machine(reader).items == [b"write"]


def test_reads_write_nothing():
    network = Network("ABCD").form("ABC", "D")
    applied = network.status("A").applied
    assert [network.finish(network.barrier(name)) for name in "ABD"] == [b""] * 3
    assert network.status("A").applied == applied


def test_a_vote_leaves_only_once_it_is_on_disk_and_survives_a_crash():
    network, votes = Network("ABC").form("ABC"), []
    network.tap = lambda _, to, envelope: envelope.message == VoteGranted() and votes.append(to)
    for name in "AB":
        network.pause(name)
    network.jam_disk("C")
    tell(network, "A", "C", RequestVote(100, 100), terms_ahead=1)
    network.run(0.5)
    assert votes == []
    network.resume("C")
    network.run_until(lambda: votes)
    network.crash("C")
    network.start("C")
    tell(network, "B", "C", RequestVote(100, 100))
    network.run(0.5)
    assert votes == ["A"]


def test_a_blank_store_does_not_vote():
    network = Network("AB")
    tell(network, "A", "B", RequestVote(100, 100), terms_ahead=5)
    network.run(1)
    assert network.nodes["B"].disk.vote.candidate is None


@pytest.mark.parametrize("stalled", ["B", "BC", "ABC"])
def test_a_stall_is_not_taken_for_the_leaders_silence(stalled):
    network = Network("ABC").form("ABC")
    before = network.status("A")
    for name in stalled:
        network.pause(name)
    network.run(1.3 if stalled == "BC" else 20)
    for name in reversed(stalled):
        network.resume(name)
        assert network.status(name).leader == "A"
    network.run(5)
    assert network.status("A") == before


def test_slow_disks_cause_no_election():
    network = Network("ABC").form("ABC")
    term = network.status("A").term
    network.disk_latency = (2, 3)
    write(network, "A", 5)
    assert network.status("A").term == term


def test_a_leader_with_a_stuck_disk_makes_way():
    network = Network("ABC").form("ABC")
    network.jam_disk("A")
    assert network.finish(network.propose("B", b"write")) == b"0"
    assert network.leader != "A"


def test_a_leader_that_talks_but_cannot_hear_makes_way():
    network = Network("ABC").form("ABC")
    network.hold("B", "A")
    network.hold("C", "A")
    assert network.finish(network.propose("B", b"write")) == b"0"


def test_hand_over_needs_no_timeout_and_loses_no_proposal():
    network = Network("ABC").form("ABC")
    requests = [network.propose(name, name.encode()) for name in "ABC"]
    assert network.hand_over("A")
    network.run(network.tuning.election_min / 4)
    assert network.leader in "BC"
    assert all(request.succeeded for request in requests)


def test_a_leader_carries_on_when_its_successor_dies():
    network = Network("ABC").form("ABC")
    network.crash("C")
    assert network.hand_over("A")
    network.crash("B")
    network.start("C")
    assert network.finish(network.propose("A", b"write")) == b"0"
    assert network.leader == "A"


@pytest.mark.parametrize(
    ("name", "voters", "reason"),
    [
        ("B", "ABC", "not the leader"),
        ("A", "ABD", "more than one voter"),
        ("A", "BC", "its own vote"),
        ("A", "ABCE", "E is not a learner"),
        ("A", "ABCD", "D is not a learner that has caught up"),
        ("A", "AC", "too few"),
    ],
)
def test_unsafe_changes_of_members_are_refused(name, voters, reason):
    network = Network("ABCDE").form("ABC", "D")
    network.crash("C")
    network.crash("D")
    with pytest.raises(Conflict, match=reason):
        network.change_members(name, voters)


def test_a_learner_with_a_stuck_disk_stops_being_caught_up():
    network = Network("AB").form("A", "B")
    network.jam_disk("B")
    write(network, "A", 1)
    network.run(3)
    assert network.status("A").caught_up == {"A"}


def test_a_blank_learner_that_comes_late_gets_a_snapshot_across_a_broken_link():
    network, chunks = Network("AB", tuning=SMALL), []
    network.tap = lambda _, __, envelope: isinstance(envelope.message, SnapshotChunk) and chunks.append(1)
    network.crash("B")
    network.run_until(lambda: network.leader)
    network.finish(network.change_members("A", "A", "B"))
    write(network, "A", 40)
    network.run(1)
    network.start("B")
    network.run_until(lambda: len(chunks) == 5)
    network.cut("A", "B")
    network.heal()
    network.run_until(lambda: "B" in network.status("A").caught_up)
    network.run(1)
    network.crash("B")
    network.isolate("B")
    network.start("B")
    assert network.machine("B").items == network.machine("A").items


def test_a_long_absent_member_finds_voters_that_it_has_never_heard_of():
    network = Network("ABC", tuning=SMALL).form("A", "B")
    network.crash("B")
    network.finish(network.change_members("A", "A", "BC"))
    network.run_until(lambda: "C" in network.status("A").caught_up)
    network.finish(network.change_members("A", "AC", "B"))
    network.hand_over("A")
    network.run_until(lambda: network.leader == "C")
    network.finish(network.change_members("C", "C", "B"))
    network.crash("A")
    write(network, "C", 30)
    network.start("B")
    assert network.finish(network.propose("B", b"back")) == b"30"
    assert network.status("B").voters == {"C"}


def test_a_demotion_cut_short_does_not_block_the_next_election():
    network = Network("ABCD").form("ABCD")
    network.hold("A", "B")
    network.hold("A", "C")
    network.change_members("A", "ABC", "D")
    network.run(0.3)
    network.crash("A")
    assert network.finish(network.propose("B", b"write")) == b"0"


def test_idle_learners_cost_little_and_talk_only_to_voters():
    learners = [f"n{number}" for number in range(100)]
    network = Network([*"ABC", *learners]).form("ABC", learners)
    assert network.status("n7").reachable == {*"ABC", "n7"}
    network.traffic.clear()
    network.run(10)
    assert {pair: count for pair, count in network.traffic.items() if "n7" in pair} == {
        ("A", "n7"): pytest.approx(5, abs=1),
        ("n7", "A"): pytest.approx(5, abs=1),
    }
    assert network.status("n7").leader == "A"
    write(network, "n7", 1)
    network.run(0.2)
    assert all(len(network.machine(name).items) == 1 for name in learners)


def test_concurrent_proposals_share_their_messages():
    network = Network("ABC").form("ABC")
    network.traffic.clear()
    requests = [network.propose("A", b"%d" % number) for number in range(200)]
    network.run_until(lambda: all(request.succeeded for request in requests))
    assert network.traffic["A", "B"] <= 3


@pytest.mark.parametrize(
    ("receiver", "message"),
    [
        ("B", Append(1, 0, 0, 0, [Entry(pack(Kind.COMMAND), 2, 1)])),
        ("B", Append(1, 0, 0, 0, [Entry(pack(Kind.COMMAND), 1, 99)])),
        ("B", Append(1, 0, 0, 0, [Entry(pack(Kind.COMMAND), 1, 2)])),
        ("B", Append(1, 0, 0, 0, [Entry(b"", 1, 1)])),
        ("B", Append(1, 0, 0, 0, [Entry(pack(Kind.MEMBERSHIP, 0, b"\xc1"), 1, 1)])),
        ("B", SnapshotChunk(1, Point(99, 1), 2, 0, b"too long")),
        ("A", Append(1, 0, 0, 0, [])),
        ("A", Accepted(1, 99)),
    ],
)
def test_impossible_messages_are_refused(receiver, message):
    network = Network("ABC").form("ABC")
    with pytest.raises(ProtocolViolation):
        tell(network, "A" if receiver == "B" else "B", receiver, message)
    network.crash("C")
    assert network.finish(network.propose("B", b"write")) == b"0"


def follower_with_uncommitted_entries():
    """B, alone, with three durable entries after the returned point, none known to be committed."""
    network = Network("ABC").form("ABC")
    status = network.status("B")
    network.pause("A")
    network.pause("C")
    entries = [Entry(pack(Kind.COMMAND), status.applied + offset, status.term) for offset in (1, 2, 3)]
    tell(network, "A", "B", Append(1, status.applied, status.term, 0, entries))
    network.run(0.3)
    return network, Point(status.applied, status.term)


def test_an_overwritten_entry_on_disk_does_not_vouch_for_its_replacement():
    (network, point), answers = follower_with_uncommitted_entries(), []
    tell(network, "C", "B", Append(1, point.position, point.term, 0, []), terms_ahead=1)
    network.run(0.3)
    network.jam_disk("B")
    network.tap = lambda _, __, envelope: answers.append(envelope.message)
    replacement = Entry(pack(Kind.COMMAND), point.position + 1, point.term + 1)
    tell(network, "C", "B", Append(2, point.position, point.term, 0, [replacement]))
    network.run(0.3)
    network.resume("B")
    network.run(0.1)
    assert answers == [Accepted(2, point.position), Accepted(2, point.position + 1)]


def test_a_snapshot_does_not_drop_acknowledged_entries_after_it():
    network, point = follower_with_uncommitted_entries()
    tell(network, "A", "B", SnapshotChunk(2, Point(point.position + 1, point.term), 1, 0, b"\x90"))
    network.run(0.3)
    assert network.nodes["B"].disk.entries[-1].position == point.position + 3
