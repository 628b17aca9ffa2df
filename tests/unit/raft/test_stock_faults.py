"""The nine faults of pysyncobj 0.3.17. Each test here has a namesake in test_closed_faults.py."""

import pickle
import socket
import struct
import zlib
from pathlib import Path
from random import Random

import pytest
from pysyncobj import SyncObj, SyncObjConf
from pysyncobj.journal import FileJournal
from pysyncobj.node import Node

from tests.unit.raft.loopback import PORT, Loopback
from tests.unit.raft.stock import SUCCESS, StockCluster

PADDING = "x" * 20_000


def test_1_a_flipped_bit_in_the_journal(tmp_path):
    path = tmp_path / "journal"
    journal = FileJournal(str(path))
    journal.add(b"replicas=1", 1, 1)
    journal._destroy()
    path.write_bytes(path.read_bytes().replace(b"replicas=1", b"replicas=9"))
    assert FileJournal(str(path))[0][0] == b"replicas=9"


def pickle_that_touches(path):
    """A frame of the library's own protocol."""

    class Touch:
        def __reduce__(self):
            return Path.touch, (path,)

    body = zlib.compress(pickle.dumps(Touch()))
    return struct.pack("i", len(body)) + body


def test_2_a_pickle_from_a_stranger(tmp_path):
    address = f"{Loopback.address(1)}:{PORT}"
    node = SyncObj(address, [], SyncObjConf(autoTick=False, bindAddress=address))
    try:
        with socket.create_connection((Loopback.address(1), PORT), timeout=5) as stranger:
            stranger.sendall(pickle_that_touches(tmp_path / "touched"))
            for _ in range(10):
                node.doTick(0.01)
    finally:
        node.destroy()
    assert (tmp_path / "touched").exists()


def test_3_a_deposed_leader_is_sent_a_snapshot():
    cluster = StockCluster()
    cluster.isolate("A")
    outcome = cluster.write("A", "ghost")
    cluster.elect("B")
    for number in range(5):
        cluster.write("B", number)
    cluster.run(0.5, "B")
    cluster["B"].forceLogCompaction()
    cluster.run(0.5, "B")
    cluster.heal()
    cluster.run(3, "B", limit=1)
    assert outcome == [SUCCESS]
    assert not any("ghost" in cluster[name].items for name in "ABC")


def test_4_entries_are_sent_again_after_they_were_acknowledged():
    cluster = StockCluster()
    cluster.isolate("A")
    outcomes = [cluster.write("A", number, PADDING) for number in range(10)]
    cluster.tick("A")
    cluster.join("A", "B")
    cluster.tick("A", after=0.11)
    cluster.cut("A", "B")  # loses the entries
    cluster.join("A", "B")
    cluster.tick("A", after=0.11)
    cluster.tick("A", after=0.11)
    cluster.deliver("A", "B")
    for _rejection in range(2):
        cluster.deliver("B", "A", limit=1)
        cluster.tick("A", after=0.11)
    cluster.deliver("A", "B", limit=3)  # the first copy, in three batches
    cluster.deliver("B", "A")
    cluster.tick("A")
    cluster.deliver("A", "B", limit=1)  # the start of the second copy
    cluster.crash("A")
    cluster.run(6)
    assert outcomes == [[SUCCESS]] * 10
    assert len(cluster["B"].items) == 4


def test_5_an_isolated_leader_removes_both_other_voters():
    cluster = StockCluster(lambda name: {"dynamicMembershipChange": True})
    cluster.isolate("A")
    cluster["A"].removeNodeFromCluster(Node("B"))
    cluster["A"].removeNodeFromCluster(Node("C"))
    first = cluster.write("A", "a")
    cluster.elect("B")
    second = cluster.write("B", "b")
    cluster.run(1, "B")
    assert first == second == [SUCCESS]
    assert (cluster["A"].items, cluster["B"].items) == (["a"], ["b"])


def test_6_power_fails_during_a_snapshot(tmp_path):
    cluster = StockCluster(
        lambda name: {"journalFile": f"{tmp_path}/{name}.journal", "fullDumpFile": f"{tmp_path}/{name}.dump"}
    )
    for number in range(5):
        cluster.write("A", number)
    cluster.run(0.5, "A")
    cluster.isolate("C")
    outcome = cluster.write("A", "acknowledged")
    cluster.tick("A")
    cluster.tick("A", after=0.11)
    cluster.deliver("A", "B")
    cluster["B"].forceLogCompaction()
    cluster.tick("B")
    cluster.deliver("B", "A")
    cluster.tick("A")
    for name in "ABC":
        cluster.crash(name)
    for names in ("BC", "A"):
        for name in names:
            cluster.start(name)
        cluster.heal()
        cluster.run(5)
    assert outcome == [SUCCESS]
    assert not any("acknowledged" in cluster[name].items for name in "ABC")


def test_7_a_command_raises():
    cluster = StockCluster()
    cluster.write("A", "boom")
    outcome = cluster.write("A", "next")
    for _ in range(20):
        with pytest.raises(KeyError):
            cluster.run(1)
    assert outcome == []


def test_8_a_divergent_follower_is_several_batches_behind():
    cluster = StockCluster()
    cluster.isolate("A")
    for number in range(3):
        cluster.write("A", f"lost {number}")
    cluster.elect("B")
    for number in range(20):
        cluster.write("B", number, PADDING)
    cluster.run(0.5, "B")
    cluster["B"].transferLeadership(Node("C"))
    cluster.run(0.5, "BC")
    cluster.heal()
    cluster.run(20, "C")
    assert (len(cluster["A"].items), len(cluster["C"].items)) == (0, 20)


def test_8_a_large_binary_command():
    cluster = StockCluster()
    cluster.write("A", "large", Random(1).randbytes(200_000))
    with pytest.raises((EOFError, pickle.UnpicklingError)):
        cluster.run(2, "A")


def test_9_one_follower_cannot_hear_the_leader():
    cluster = StockCluster()
    term = cluster["B"].raftCurrentTerm
    cluster.cut("A", "C")
    cluster.run(30)
    assert cluster["B"].raftCurrentTerm > term


def test_9_the_leader_is_isolated():
    cluster = StockCluster()
    cluster.isolate("A")
    cluster.run(25)
    assert cluster["A"]._isLeader()
