"""Moving a busy guest between two QEMUs, and giving up at each point on the way."""

import asyncio
import contextlib
import filecmp
import signal
import time
from unittest import mock

import msgspec
import pytest

from agent.guest import BootContract, Interface, ProcessSpec
from agent.qemu import Machine, Nic
from agent.qemu.disk_mirror import DiskMirror
from swarm.errors import IgniteError, Unavailable
from tests.cluster.machine_rig import (
    DISK_MIB,
    DOWNTIME_MS,
    IDLE,
    PATIENCE,
    connected,
    eventually,
    ip,
    mirror,
    move,
    private_network,
    send,
    shell,
    start,
    unanswered_connection,
)

MAC = "02:00:00:00:00:0a"
# Counts aloud, and onto the disk, until told to stop.
COUNTER = """
    i=0
    until test -e /stop; do
        i=$((i + 1)); echo $i; echo $i >> /counted; sync /counted; sleep 0.05
    done
"""


async def in_state(machine, state):
    return await machine.run_state() == state


async def relay_has_started(machine):
    return machine.guest_socket.with_name("writable.sock").exists()


async def finish_counting(guest, counter):
    await shell(guest, "touch /stop")
    await counter.follow(guest)
    counted = counter.stdout.decode()
    assert counted.split() == [str(number + 1) for number in range(counted.count("\n"))]
    assert await shell(guest, "sync; echo 3 > /proc/sys/vm/drop_caches; cat /counted") == counted


async def test_a_busy_guest_moves_with_its_exec_disk_and_connection(rig, tmp_path):
    other_initramfs = tmp_path / "initramfs"
    other_initramfs.write_bytes(bytes(3 << 20))
    other_image = tmp_path / "vmlinuz"
    other_image.write_bytes(rig.kernel.image.read_bytes() + bytes(1 << 20))
    other_kernel = msgspec.structs.replace(rig.kernel, image=other_image, initramfs=other_initramfs)
    echo = ProcessSpec(["nc", "-ll", "-p", "7", "-e", "cat"])

    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(private_network())
        ip("link add switch type bridge", "address add 10.0.0.1/24 dev switch", "link set switch up")
        for tap in ("old", "new"):
            ip(f"tuntap add {tap} mode tap", f"link set {tap} master switch up")
        enter = stack.enter_async_context
        source = await enter(rig.machine(tmp_path / "old", vcpus=2, nics=(Nic("old", MAC),)))
        guest = await enter(connected(source.guest_socket))
        await guest.boot(BootContract("mover", echo, [Interface(MAC, "10.0.0.2/24", 1500)]))
        fingerprint = "cat /proc/sys/kernel/random/boot_id; echo 3 > /proc/sys/vm/drop_caches; md5sum /blob"
        before = await shell(guest, f"head -c 8000000 /dev/urandom > /blob; sync; {fingerprint}")
        counter = await start(guest, "sh", "-c", COUNTER)
        await counter.follow(guest, lambda counter: counter.stdout)
        await shell(guest, "until netstat -ltn | grep -q :7; do sleep 0.02; done")
        replies, client = await asyncio.open_connection("10.0.0.2", 7)
        stack.callback(client.close)

        destination = await enter(
            rig.machine(
                tmp_path / "new", vcpus=2, nics=(Nic("new", MAC),), kernel=other_kernel, incoming=True
            )
        )
        greeting = asyncio.create_task(enter(connected(destination.guest_socket)))
        following = asyncio.create_task(counter.follow(guest))
        started = time.monotonic()
        disk = await mirror(source, destination)
        memory = await send(source, destination)

        assert 8000000 < disk[-1].copied == disk[-1].total < (DISK_MIB << 20) // 10
        assert (tmp_path / "new/disk").stat().st_blocks * 512 < (DISK_MIB << 20) // 10
        assert await asyncio.to_thread(filecmp.cmp, tmp_path / "old/disk", tmp_path / "new/disk", False)
        assert (memory[0].round, memory[-1].remaining_bytes) == (1, 0)
        assert memory[-1].round > 1
        assert started < source.paused_at < time.monotonic()
        await eventually(lambda: in_state(source, "migrated"))
        assert await destination.run_state() == "paused"

        await destination.resume()
        await source.kill()
        with pytest.raises(Unavailable):
            await following
        guest = await greeting
        client.write(b"still there?\n")
        assert await asyncio.wait_for(replies.readline(), PATIENCE) == b"still there?\n"
        assert await shell(guest, fingerprint) == before
        await finish_counting(guest, counter)


async def silent_peer_before_the_disk(source, destination):
    with unanswered_connection() as (sender, _):
        mirroring = asyncio.create_task(
            anext(source.mirror_disk({source.guest_socket.with_name("disk"): sender}))
        )
        await eventually(lambda: relay_has_started(source))
        await source.abort_outgoing()
        with pytest.raises(IgniteError):
            await mirroring
    return source


async def destination_dies_in_sync(source, destination):
    await mirror(source, destination)
    await destination.kill()
    with unanswered_connection() as (sender, _), pytest.raises(Unavailable, match="disk broke off"):
        async for _ in source.send_memory(sender, DOWNTIME_MS):
            pass
    return source


async def silent_peer_in_the_rounds(source, destination):
    await mirror(source, destination)
    destination.process.send_signal(signal.SIGSTOP)
    with unanswered_connection() as (sender, _):
        rounds = source.send_memory(sender, DOWNTIME_MS)
        await anext(rounds)
        await source.abort_outgoing()
        with pytest.raises(Unavailable):
            await anext(rounds)
    return source


async def agent_dies_in_the_rounds(source, destination):
    await mirror(source, destination)
    with unanswered_connection() as (sender, listener), listener.accept()[0] as receiver:
        await destination.accept_memory(receiver)
        rounds = source.send_memory(sender, DOWNTIME_MS)
        await anext(rounds)
        await source.detach()
        await rounds.aclose()
    return await Machine.adopt(source.guest_socket.parent)


async def agent_dies_in_the_pause(source, destination):
    await mirror(source, destination)
    with mock.patch.object(DiskMirror, "finish", lambda _: asyncio.Event().wait()):
        sending = asyncio.create_task(send(source, destination))
        await eventually(lambda: in_state(source, "paused"))
        sending.cancel()
        await asyncio.wait([sending])
    await source.detach()
    adopted = await Machine.adopt(source.guest_socket.parent)
    assert await adopted.run_state() == "paused"
    return adopted


async def commit_is_refused(source, destination):
    await mirror(source, destination)
    await send(source, destination)
    await source.detach()
    return await Machine.adopt(source.guest_socket.parent)


async def test_a_guest_survives_every_abort_and_then_moves_twice(rig, tmp_path):
    mishaps = [
        silent_peer_before_the_disk,
        destination_dies_in_sync,
        silent_peer_in_the_rounds,
        agent_dies_in_the_rounds,
        agent_dies_in_the_pause,
        commit_is_refused,
    ]
    async with contextlib.AsyncExitStack() as stack:
        source = await stack.enter_async_context(rig.machine(tmp_path / "source"))
        async with connected(source.guest_socket) as guest:
            await guest.boot(IDLE)
            counter = await start(guest, "sh", "-c", COUNTER)
            for mishap in mishaps:
                async with rig.machine(tmp_path / mishap.__name__, incoming=True) as destination:
                    source = await mishap(source, destination)
                    for _ in range(2):
                        await source.abort_outgoing()
                    assert await source.run_state() == "running", mishap.__name__
                    await shell(guest, "date > /written; sync")
                    await counter.follow(guest, lambda counter: True)

        for name in ("second", "third"):
            destination = await stack.enter_async_context(rig.machine(tmp_path / name, incoming=True))
            await move(source, destination)
            source = destination
        async with connected(source.guest_socket) as guest:
            await finish_counting(guest, counter)


async def test_a_stream_that_breaks_off_fails_the_destination(rig, tmp_path):
    async with rig.machine(tmp_path, incoming=True) as destination:
        with unanswered_connection() as (_, listener), listener.accept()[0] as receiver:
            await destination.accept_memory(receiver)
        with pytest.raises(Unavailable, match="did not load"):
            await destination.finish_incoming(PATIENCE)
