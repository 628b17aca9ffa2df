"""One QEMU process. It outlives the agent, and its directory is all that is needed to find it again."""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncGenerator, Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Literal

from agent.guest import GuestKernel
from agent.qemu import cloning, logs
from agent.qemu import incoming as destination
from agent.qemu.arguments import Start, memory_kib
from agent.qemu.descriptors import GUEST_SOCKET, MONITOR_SOCKET
from agent.qemu.disk_mirror import DiskProgress
from agent.qemu.monitor import Monitor, MonitorLost
from agent.qemu.outgoing import MemoryProgress, Outgoing
from agent.qemu.process import NICENESS, UNFINISHED, find_qemu, remove_files, set_niceness, start_qemu
from agent.qemu.spec import MachineSpec, Vmm, disk_node
from swarm.errors import Conflict, HostError, Unavailable
from swarm.host.processes import Process
from swarm.tasks import uninterrupted

_HELPERS_TIMEOUT = 5
_WARM_UP = 1

RunState = Literal["running", "paused", "incoming", "migrated"]
_RUN_STATES: dict[str, RunState] = {"running": "running", "inmigrate": "incoming", "postmigrate": "migrated"}


class Machine:
    """Sockets given to the migration methods are duplicated: the caller still closes its own.

    A `bandwidth` is in bytes a second, and 0 is no limit.
    """

    def __init__(self, directory: Path, process: Process, helpers: Sequence[Process] = ()) -> None:
        self.process = process
        self._helpers = helpers
        self.guest_socket = directory / GUEST_SOCKET
        self._directory = directory
        self._monitor = Monitor(directory / MONITOR_SOCKET)
        self._outgoing = Outgoing(self._monitor, directory)
        self._calming: asyncio.TimerHandle | None = None
        self._trimmer = asyncio.create_task(logs.keep_trimmed(directory))

    @classmethod
    async def launch(
        cls, directory: Path, spec: MachineSpec, vmm: Vmm, kernel: GuestKernel, incoming: bool = False
    ) -> "Machine":
        """Returns once QEMU has made its devices. An `incoming` one stays paused, awaiting a migration."""
        return await cls._launch(directory, spec, vmm, kernel, "incoming" if incoming else "boot")

    @classmethod
    async def launch_template(
        cls, directory: Path, spec: MachineSpec, vmm: Vmm, kernel: GuestKernel, memory: int
    ) -> "Machine":
        """It has no disks, and its memory is the file that `memory` has open."""
        return await cls._launch(directory, spec, vmm, kernel, "template", memory)

    @classmethod
    async def clone(
        cls, directory: Path, spec: MachineSpec, vmm: Vmm, kernel: GuestKernel, template: int
    ) -> "Machine":
        """`template` has a file open that holds a guest's memory, and then what `save_devices` gave."""
        return await cls._launch(directory, spec, vmm, kernel, "clone", template)

    @classmethod
    async def _launch(
        cls,
        directory: Path,
        spec: MachineSpec,
        vmm: Vmm,
        kernel: GuestKernel,
        start: Start,
        memory: int | None = None,
    ) -> "Machine":
        # A new thread, unlike one from the pool, is sure to be in its caller's network namespace.
        thread = ThreadPoolExecutor(1)
        starting = asyncio.wrap_future(thread.submit(start_qemu, directory, spec, vmm, kernel, start, memory))
        thread.shutdown(wait=False)
        try:
            machine = cls(directory, *await asyncio.shield(starting))
        except OSError as error:
            raise HostError(f"cannot start the VM: {error.filename or directory}: {error.strerror}") from None
        except asyncio.CancelledError:
            await asyncio.wait([starting])
            if not starting.exception():
                await cls(directory, *starting.result()).kill()
            raise
        try:
            await machine.run_state()
            if spec.iops_limit:
                await machine._limit_disks(1 + len(spec.volumes), spec.iops_limit)
            if start == "clone":
                assert memory is not None
                state = await asyncio.to_thread(
                    os.pread, memory, cloning.MAX_STATE_BYTES, memory_kib(spec.memory_mib, vmm) << 10
                )
                await cloning.load_devices(machine._monitor, state)
                await machine._monitor.execute("cont")
            (directory / UNFINISHED).unlink()
        except BaseException as error:
            await machine.kill()
            complaint = machine.console_tail()
            remove_files(directory)
            if isinstance(error, MonitorLost):
                raise HostError(f"the VM did not start: {complaint or error}") from None
            raise
        return machine

    @classmethod
    async def adopt(cls, directory: Path) -> "Machine | None":
        """One whose launch was cut short is killed: nothing has run in it."""
        process = await find_qemu(directory)
        if process and (directory / UNFINISHED).exists():
            await process.kill()
            return None
        return None if process is None else cls(directory, process)

    async def _limit_disks(self, count: int, iops: int) -> None:
        """On the devices, and so not on a migration's reads."""
        limits = {**dict.fromkeys(("bps", "bps_rd", "bps_wr", "iops_rd", "iops_wr"), 0), "iops": iops}
        for node in map(disk_node, range(count)):
            await self._monitor.execute(
                "block_set_io_throttle", {"id": f"{node}-device", "group": "disks", **limits}
            )

    async def save_devices(self) -> bytes:
        """Of a template, which does not run again."""
        return await cloning.save_devices(self._monitor)

    async def run_state(self) -> RunState:
        return _RUN_STATES.get((await self._monitor.execute("query-status"))["status"], "paused")

    async def resume(self, before: Callable[[], None] = lambda: None) -> None:
        """`before` is called once QEMU has just answered, just before the guest may run."""
        # QEMU would take this as leave to start by itself the moment the state has arrived.
        if await self.run_state() == "incoming":
            raise Conflict("the VM cannot resume before its state has arrived")
        before()
        await self._monitor.execute("cont")
        self._calming = asyncio.get_running_loop().call_later(_WARM_UP, set_niceness, self.process, NICENESS)

    def _hurry(self) -> None:
        """A migration is heavy work in the guest's own process, and must not leave it starved of CPU."""
        if self._calming:
            self._calming.cancel()
        set_niceness(self.process, 0)

    async def wait(self) -> None:
        """Returns once QEMU has exited."""
        await self.process.wait()
        await self._end_helpers()
        await self.detach()

    async def kill(self) -> None:
        await self.process.kill()
        await self._end_helpers()
        await self.detach()

    async def _end_helpers(self) -> None:
        """They end by themselves once QEMU has, as an earlier agent's do."""
        for helper in self._helpers:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(helper.wait(), _HELPERS_TIMEOUT)
            await helper.kill()

    async def detach(self) -> None:
        """Lets go of the VM, which keeps running."""
        self._trimmer.cancel()
        await self._outgoing.hang_up()
        await self._monitor.close()

    def console_tail(self) -> str:
        """The last that the guest's kernel and QEMU said, on one line, for error messages."""
        return logs.last_words(self._directory)

    async def accept_disk(self, listener: socket.socket, count: int = 1) -> None:
        """Lets the first `count` connections to `listener` overwrite that many writable disks."""
        self._hurry()
        await destination.accept_disk(self._monitor, listener, count)

    async def accept_memory(self, connected: socket.socket) -> None:
        await destination.accept_memory(self._monitor, connected)

    async def finish_incoming(self, timeout: float) -> None:
        """Returns once the whole state is loaded. The VM stays paused until `resume`."""
        with self._explaining_failure_to_load():
            await destination.finish(self._monitor, timeout)

    @contextlib.contextmanager
    def _explaining_failure_to_load(self) -> Iterator[None]:
        try:
            yield
        except MonitorLost as error:
            raise Unavailable(f"the VM's state did not load: {self.console_tail() or error}") from None

    def mirror_disk(
        self, connections: Mapping[Path, socket.socket], bandwidth: int = 0
    ) -> AsyncGenerator[DiskProgress, None]:
        """Takes a connection for each writable disk's file, in their order, and ends when all are in sync.

        From then on each write of the guest goes to both copies.
        """
        self._hurry()
        return self._outgoing.mirror_disk(connections, bandwidth)

    def send_memory(
        self, connected: socket.socket, max_downtime_ms: int, bandwidth: int = 0
    ) -> AsyncGenerator[MemoryProgress, None]:
        """Follows `mirror_disk`. Ends when all is sent, with the VM paused. The caller limits its time."""
        return self._outgoing.send_memory(connected, max_downtime_ms, bandwidth)

    async def save_live(self, copies: Mapping[Path, int], sink: socket.socket | None) -> None:
        """Writes each disk to its open file, and the rest to `sink`, as of one instant. The VM runs on."""
        self._hurry()
        try:
            await self._outgoing.save_live(copies, sink)
        finally:
            await uninterrupted(self.abort_outgoing())

    async def halt(self) -> None:
        """Pauses the VM, with its disks flushed, until `abort_outgoing`."""
        self._hurry()
        await self._monitor.execute("stop")

    async def save_halted(self, sink: socket.socket) -> None:
        await self._outgoing.save_halted(sink)

    async def load(self, source: socket.socket, timeout: float) -> None:
        """Into an `incoming` machine whose disks are in place. It stays paused until `resume`."""
        self._hurry()
        with self._explaining_failure_to_load():
            await destination.accept_memory(self._monitor, source)
            await destination.until_loaded(self._monitor, timeout)

    @property
    def paused_at(self) -> float | None:
        """When the outgoing migration stopped the vCPUs, by `time.monotonic`."""
        return self._monitor.events.paused_at

    async def until_paused(self) -> None:
        await self._monitor.until(lambda: self.paused_at is not None)

    async def abort_outgoing(self) -> None:
        """Undoes a migration at any point, whoever began it, and leaves the VM running."""
        await self._outgoing.abort()
        await self.resume()
