"""While `hold-PHASE` exists, a move waits at that phase, and says so by making `held-PHASE`."""

import asyncio
import contextlib
import time
from pathlib import Path

_LONGEST_HOLD = 120


def _holding(phase):
    order, deadline = Path(f"hold-{phase}"), time.monotonic() + _LONGEST_HOLD
    if order.exists():
        Path(f"held-{phase}").touch()
    while order.exists() and time.monotonic() < deadline:
        yield


async def _hold(phase):
    for _ in _holding(phase):
        await asyncio.sleep(0.005)


def _hold_before(owner, name, phase):
    original = getattr(owner, name)

    async def held(*arguments, **options):
        await _hold(phase)
        return await original(*arguments, **options)

    setattr(owner, name, held)


def _hold_within(owner, name, phase):
    original = getattr(owner, name)

    async def held(*arguments):
        async with contextlib.aclosing(original(*arguments)) as steps:
            async for step in steps:
                await _hold(phase)
                yield step

    setattr(owner, name, held)


def _freeze_with_the_commit_sent(store_class, commit_class):
    original = store_class.write

    async def write(store, command, *rest, **options):
        if not (isinstance(command, commit_class) and Path("hold-proposed").exists()):  # noqa: ASYNC240
            return await original(store, command, *rest, **options)
        writing = asyncio.create_task(original(store, command, *rest, **options))
        for _ in range(3):  # the task proposes, and then Raft takes a step and sends
            await asyncio.sleep(0)
        for _ in _holding("proposed"):
            time.sleep(0.005)  # noqa: ASYNC251
        return await writing

    store_class.write = write


def install():
    from agent.qemu.disk_mirror import DiskMirror
    from agent.vms.transit import ArrivingVm, DepartingVm
    from swarm.commands.moves import CommitMove
    from swarm.store import Store
    from swarm.teleport.sender import Sender

    _hold_before(ArrivingVm, "accept_disk", "offer")
    _hold_within(DepartingVm, "mirror_disk", "disk")
    _hold_within(DepartingVm, "send_memory", "rounds")
    _hold_before(DiskMirror, "finish", "paused")
    _hold_before(Sender, "_hand_over", "ready")
    _freeze_with_the_commit_sent(Store, CommitMove)
    _hold_before(ArrivingVm, "resume", "committed")
