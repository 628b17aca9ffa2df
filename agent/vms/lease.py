"""A singleton's permission to run. `swarm.decisions.liveness` states the timing rule."""

import asyncio
import contextlib
import os
import select
import sys
import time
from pathlib import Path

from agent.vms import watchdog
from swarm.decisions.liveness import LEASE
from swarm.errors import Conflict, HostError, Unavailable
from swarm.host.processes import Process, start_detached
from swarm.store import Store
from swarm.teleport.ownership import fate_of_copy

RENEW_INTERVAL = 1
_ARMING_TIMEOUT = 8


def _now() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Lease:
    def __init__(self, store: Store, vm_id: str, epoch: int, directory: Path) -> None:
        self._store = store
        self._vm_id = vm_id
        self._epoch = epoch
        self._fifo = directory / "lease"
        self._deadline = 0.0

    @property
    def has_run_out(self) -> bool:
        return 0 < self._deadline < _now()

    async def _extend(self) -> None:
        asked_at, store = _now(), self._store
        await store.refresh(timeout=LEASE / 2)
        if fate_of_copy(store.state, store.node_id, self._vm_id, self._epoch) == "discard":
            raise Conflict("the swarm has given up on this copy")
        self._deadline = asked_at + LEASE

    def _tell_watchdog(self) -> bool:
        """False if there is none."""
        try:
            fifo = os.open(self._fifo, os.O_WRONLY | os.O_NONBLOCK)
        except OSError:
            return False
        try:
            with contextlib.suppress(BlockingIOError, BrokenPipeError):
                os.write(fifo, watchdog.DEADLINE.pack(self._deadline))
        finally:
            os.close(fifo)
        return True

    async def guard(self, qemu: Process) -> None:
        """Returns once a watchdog is armed. The workload must not start, or resume, before."""
        await self._extend()
        if self._tell_watchdog():
            return
        self._fifo.unlink(missing_ok=True)
        os.mkfifo(self._fifo, 0o600)
        fifo = os.open(self._fifo, os.O_RDWR)
        try:
            self._tell_watchdog()
            self._start_watchdog(qemu, fifo)
            await _until_drained(fifo)  # it reads its first deadline only after arming itself
        finally:
            os.close(fifo)

    def forget_watchdog(self) -> None:
        """That of a machine that has just ended may linger, and must not be taken for the next one's."""
        self._fifo.unlink(missing_ok=True)

    def _start_watchdog(self, qemu: Process, fifo: int) -> None:
        with qemu.handle() as handle:
            if handle is None:
                raise HostError("QEMU has ended")
            process = start_detached(
                [sys.executable, "-I", "-S", watchdog.__file__, str(qemu.pid), str(handle), str(fifo)],
                log=self._fifo.with_name("watchdog.log"),
                cwd=Path("/"),
                pass_fds=(handle, fifo),
            )
        self._reaper = asyncio.create_task(process.wait())

    async def keep_renewing(self) -> None:
        while True:
            with contextlib.suppress(Unavailable, Conflict, HostError):
                await self._extend()
                self._tell_watchdog()
            await asyncio.sleep(RENEW_INTERVAL)


async def _until_drained(fifo: int) -> None:
    poller = select.poll()
    poller.register(fifo, select.POLLIN)
    give_up_at = _now() + _ARMING_TIMEOUT
    while poller.poll(0):
        if _now() > give_up_at:
            raise HostError("the singleton's watchdog did not start; see watchdog.log in the VM's directory")
        await asyncio.sleep(0.005)
