"""A VM on this node as the teleport protocol sees it: departing, or arriving."""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import AsyncGenerator, Sequence

import msgspec

from agent.qemu import Machine
from agent.vms.local import LocalVm
from swarm.errors import HostError, IgniteError
from swarm.overlay.carrying import flows_to_carry, take_over
from swarm.overlay.conntrack import Flow
from swarm.overlay.names import tap_name
from swarm.overlay.taps import TapListener, TapWriter
from swarm.records import MoveLimits, Platform
from swarm.tasks import cancel, first_of
from swarm.teleport.progress import DiskCopy, Round
from swarm.validation import MAX_MOVE_TIMEOUT

_EARLY_FRAMES = 512
# QEMU takes no more frames from a moment before it says that it has paused. Better one twice than one lost.
_STOPPING_TIME = 0.004
_ABORT_ATTEMPTS = 10


class DepartingVm:
    def __init__(self, local: LocalVm, machine: Machine) -> None:
        self._local = local
        self._machine = machine

    @property
    def platform(self) -> Platform:
        return self._local.resources.intent.platform

    @property
    def paused_at(self) -> float:
        assert self._machine.paused_at is not None
        return self._machine.paused_at

    @property
    def log_end(self) -> int:
        return self._local.log.end

    async def mirror_disk(
        self, connections: Sequence[socket.socket], limits: MoveLimits
    ) -> AsyncGenerator[DiskCopy, None]:
        by_disk = dict(zip(self._local.resources.disks, connections, strict=True))
        async with contextlib.aclosing(self._machine.mirror_disk(by_disk, limits.bandwidth)) as steps:
            async for step in steps:
                yield DiskCopy(step.copied, step.total)

    async def send_memory(self, connection: socket.socket, limits: MoveLimits) -> AsyncGenerator[Round, None]:
        sending = self._machine.send_memory(connection, limits.max_downtime_ms, limits.bandwidth)
        async with contextlib.aclosing(sending) as steps:
            async for step in steps:
                yield Round(**msgspec.structs.asdict(step))

    async def missed_frames(self) -> AsyncGenerator[list[tuple[int, bytes]], None]:
        batches: asyncio.Queue[list[tuple[int, bytes]]] = asyncio.Queue(1)
        wiring = self._local.resources.intent.wiring
        watchers = [
            asyncio.create_task(self._watch(card, tap_name(*nic), batches)) for card, nic in wiring.items()
        ]
        try:
            while True:
                yield await batches.get()
        finally:
            await cancel(*watchers)

    async def _watch(self, card: int, tap: str, missed: asyncio.Queue[list[tuple[int, bytes]]]) -> None:
        with contextlib.closing(TapListener(tap)) as listener:
            await first_of(self._machine.until_paused(), listener.keep_up())
            async with contextlib.aclosing(listener.frames_since(self.paused_at - _STOPPING_TIME)) as batches:
                async for frames in batches:
                    await missed.put([(card, frame) for frame in frames])

    async def translations(self) -> list[Flow]:
        addresses = [address for _, address in self._local.resources.intent.nics]
        return await flows_to_carry(addresses, self._machine.until_paused())

    async def read_log(self, cursor: int) -> tuple[int, bytes]:
        return await self._local.log.read(cursor)

    async def stay(self) -> None:
        for attempt in range(1, _ABORT_ATTEMPTS + 1):
            try:
                if self._machine.process.is_running():
                    await self._machine.abort_outgoing()
                break
            except IgniteError:
                if attempt == _ABORT_ATTEMPTS:
                    raise
                await asyncio.sleep(attempt)
        await self._local.set_clock()


class ArrivingVm:
    def __init__(self, local: LocalVm) -> None:
        self._local = local
        self._resources = local.resources
        self._taps: dict[int, TapWriter] = {}
        # Until its state is loaded, QEMU does not know the length of the header that each frame carries.
        self._early_frames: deque[tuple[int, bytes]] | None = deque(maxlen=_EARLY_FRAMES)

    @property
    def _machine(self) -> Machine:
        if self._resources.machine is None:
            raise HostError("QEMU is not running")
        return self._resources.machine

    @property
    def has_never_run(self) -> bool:
        return self._resources.has_never_run

    async def prepare(self) -> None:
        await self._local.launch(incoming=True)
        self._taps = {card: TapWriter(tap_name(*nic)) for card, nic in self._resources.intent.wiring.items()}

    async def accept_disk(self, listener: socket.socket) -> None:
        await self._machine.accept_disk(listener, len(self._resources.disks))

    async def load_memory(self, listener: socket.socket) -> None:
        connection, _ = await asyncio.get_running_loop().sock_accept(listener)
        with connection:
            await self._machine.accept_memory(connection)
        await self._machine.finish_incoming(MAX_MOVE_TIMEOUT)
        early, self._early_frames = self._early_frames, None
        self.deliver(list(early or ()))

    async def append_log(self, cursor: int, records: bytes) -> None:
        await self._local.log.append(records, cursor)

    async def take_over(self, flows: list[Flow]) -> None:
        await take_over(flows)

    def deliver(self, frames: list[tuple[int, bytes]]) -> None:
        if self._early_frames is not None:
            self._early_frames.extend(frames)
            return
        for card, frame in frames:
            self._taps[card].write(frame)

    async def resume(self) -> None:
        await self._resources.adopt()
        await self._machine.resume(before=self._resources.note_first_run)

    async def destroy(self) -> None:
        await self._resources.power_off(keep_disk=True)

    def close(self) -> None:
        for tap in self._taps.values():
            tap.close()
