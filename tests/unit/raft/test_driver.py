"""The asyncio driver, over loopback."""

import asyncio
import contextlib
import errno
import os
from random import Random

import pytest

from swarm.errors import Conflict, HostError, IgniteError, InvalidInput, Unavailable
from swarm.host.sockets import TunnelAddress
from swarm.raft import MAX_COMMAND_SIZE, NoQuorum, Tuning, found_from_snapshot, replay_whole_log
from swarm.raft.messages import FRAMING, MAX_FRAME_SIZE, Hello
from swarm.raft.store import decode_file
from tests.unit.raft.loopback import PORT, eventually
from tests.unit.raft.network import ListMachine


async def test_a_founder_leads_at_once_opens_no_port_and_keeps_its_state(loopback):
    changes = []
    raft = await loopback.open("A", bootstrap=True, on_change=lambda: changes.append(raft.status.applied))
    assert raft.status.is_leader
    assert await raft.propose(b"first") == b"0"
    assert changes[-1] == raft.status.applied
    await raft.hand_over()
    with pytest.raises(ConnectionRefusedError):
        await asyncio.open_connection(loopback.addresses["A"], PORT)
    await loopback.stop("A")
    with pytest.raises(Unavailable, match="shutting down"):
        await raft.propose(b"late")
    assert (await loopback.open("A")).status.is_leader
    assert loopback.machines["A"].items == [b"first"]


async def test_a_blank_store_waits_even_when_reopened_as_a_founder(loopback):
    await loopback.open("B")
    await loopback.stop("B")
    raft = await loopback.open("B", bootstrap=True)
    assert raft.status.voters == set()
    with pytest.raises(NoQuorum):
        await raft.propose(b"write", timeout=0.05)


async def test_any_member_takes_writes_and_fresh_reads(loopback):
    await loopback.form("ABC", "D")
    commands = {b"%s %d" % (name.encode(), number): name for name in "ABCD" for number in range(25)}
    results = await asyncio.gather(*(loopback[name].propose(command) for command, name in commands.items()))
    for name in "ABCD":
        await loopback[name].barrier()
        assert [loopback.machines[name].items[int(result)] for result in results] == list(commands)
    with pytest.raises(InvalidInput):
        await loopback["B"].propose(bytes(MAX_COMMAND_SIZE + 1))
    with pytest.raises(IgniteError, match="could not be applied"):
        await loopback["B"].propose(b"boom")
    with pytest.raises(Conflict):
        await loopback["B"].change_members(set("ABC"), set())


async def test_failover_then_restart(loopback):
    await loopback.form()
    await loopback["A"].propose(b"before")
    await loopback.stop("A")
    assert await loopback["B"].propose(b"after", timeout=30) == b"1"
    await loopback.start("A")
    await loopback["A"].barrier(timeout=30)
    assert loopback.machines["A"].items == [b"before", b"after"]
    assert loopback.failures == []


async def test_without_quorum_a_node_has_its_state_and_names_the_missing(loopback):
    await loopback.form()
    await loopback["B"].propose(b"write")
    await loopback.close()
    raft = await loopback.start("B")
    assert loopback.machines["B"].items == [b"write"]
    for request in (raft.propose(b"more", timeout=0.05), raft.barrier(timeout=0.05)):
        with pytest.raises(NoQuorum, match="bring back A, C"):
            await request


async def test_a_leader_hands_over_and_is_removed(loopback):
    await loopback.form()
    await loopback["A"].hand_over(timeout=30)
    successor = loopback[loopback["A"].status.leader]
    await eventually(lambda: successor.status.is_leader and successor.status.caught_up == set("ABC"))
    await successor.change_members(set("BC"), set())
    await loopback.stop("A")
    assert await loopback["C"].propose(b"write") == b"0"


async def test_a_snapshot_larger_than_a_frame_is_installed(loopback):
    loopback.tuning = Tuning(snapshot_after_entries=1, kept_entries=0)
    await loopback.form()
    await loopback.stop("C")
    commands = [Random(seed).randbytes(MAX_COMMAND_SIZE) for seed in range(3)]
    assert sum(map(len, commands)) > MAX_FRAME_SIZE
    for command in commands:
        await loopback["B"].propose(command, timeout=30)
    await eventually(lambda: commands[-1] in stored_snapshot(loopback.directory / "A"))
    await (await loopback.start("C")).barrier(timeout=30)
    assert loopback.machines["C"].calls == 0
    await loopback.stop("C")
    await loopback.open("C")
    assert loopback.machines["C"].items == commands


def stored_snapshot(directory):
    content = (directory / "log").read_bytes()
    with contextlib.suppress(ValueError):  # the file may be growing
        return decode_file(content)[0].base.state
    return b""


@pytest.mark.parametrize(
    "garbage",
    [
        b"GET / HTTP/1.1\r\n\r\n",
        b"\x01\xff\xff\xff\xff",
        b"\x01\x00\x00\x00\x03\xc1\xc1\xc1",
        FRAMING.encode(Hello("C", "A")),
        FRAMING.encode(Hello("B", "C")),
    ],
)
async def test_garbage_from_a_peers_address_leaves_its_link_alone(loopback, garbage):
    await loopback.form("AB")
    assert await loopback.answer_to(garbage, sender=loopback.addresses["B"], receiver="A") == b""
    assert loopback["A"].status.reachable == set("AB")
    assert await loopback["B"].propose(b"write") == b"0"


async def test_only_a_peers_address_is_answered(loopback):
    await loopback.start("A", bootstrap=True)
    hello = FRAMING.encode(Hello("B", "A"))
    assert await loopback.answer_to(hello, sender=loopback.address(99), receiver="A") == b""
    reader, writer = await asyncio.open_connection(
        loopback.addresses["A"], PORT, local_addr=(loopback.addresses["B"], 0)
    )
    writer.write(hello)
    assert await FRAMING.read(reader) == Hello("A", "B")
    writer.write(b"garbage after the greeting")
    assert await reader.read() == b""
    writer.close()


async def test_a_peer_moves_to_another_address_and_is_then_shut_out(loopback):
    await loopback.form("A", "B")
    loopback.addresses["B"] = loopback.address(50)
    await loopback["B"].connect(TunnelAddress(loopback.addresses["B"], "lo"), PORT)
    loopback["A"].set_peers(loopback.addresses)
    assert await loopback["B"].propose(b"moved", timeout=30) == b"0"
    loopback["A"].set_peers({})
    await eventually(lambda: loopback["B"].status.reachable == {"B"})


async def test_a_taken_port_is_explained(loopback):
    await loopback.start("A", bootstrap=True)
    with pytest.raises(HostError, match="cannot listen"):
        await (await loopback.open("B")).connect(TunnelAddress(loopback.addresses["A"], "lo"), PORT)


async def test_a_full_disk_stops_the_node_and_damages_nothing(loopback, monkeypatch):
    raft = await loopback.open("A", bootstrap=True)
    await raft.propose(b"kept")
    pwrite = os.pwrite

    def run_out_of_space(file, data, offset):
        pwrite(file, data[: len(data) // 2], offset)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", run_out_of_space)
        for _ in range(2):
            with pytest.raises(HostError, match="No space left"):
                await raft.propose(b"refused")
    assert len(loopback.failures) == 1
    assert not raft.status.is_leader
    await loopback.stop("A")
    await loopback.open("A")
    assert loopback.machines["A"].items == [b"kept"]


async def test_a_survivor_recovers_alone_and_old_members_cannot_disturb_it(loopback, caplog):
    await loopback.form()
    await loopback["B"].propose(b"kept")
    replay_whole_log(loopback.directory / "B", machine := ListMachine())
    with pytest.raises(Conflict, match="in use"):
        found_from_snapshot(loopback.directory / "B", "B", machine.snapshot()())
    await loopback.stop("B")
    found_from_snapshot(loopback.directory / "B", "B", machine.snapshot()())
    survivor = await loopback.start("B")
    assert (survivor.status.voters, survivor.status.is_leader) == ({"B"}, True)
    await loopback["A"].propose(b"of the old cluster")
    await eventually(lambda: "belongs to another cluster" in caplog.text)
    await loopback.start("D")
    await survivor.change_members({"B"}, {"D"})
    assert await loopback["D"].propose(b"new", timeout=30) == b"1"
    assert loopback.machines["D"].items == [b"kept", b"new"]
