"""The source's half of a migration."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import AsyncGenerator, Mapping
from pathlib import Path
from typing import Any

import msgspec

from agent.qemu.disk_mirror import DiskMirror, DiskProgress
from agent.qemu.monitor import COMMAND_TIMEOUT, MigrationEvents, Monitor
from swarm.errors import Conflict, HostError, Unavailable
from swarm.tasks import cancel

_ENDED = ("completed", "failed", "cancelled")
_PROGRESS_INTERVAL = 0.1
_FIRST_DOWNTIME_MS = 5
_SNAPSHOT_DOWNTIME_MS = 100
_LIMIT_TAKES_EFFECT = 0.1  # QEMU reads its limit this often
_UNLIMITED_BANDWIDTH = 1 << 40
# QEMU sends the last round holding its main lock. With no agent to hang up, only TCP can end that wait.
_SILENT_PEER_TIMEOUT_MS = 20_000
_PAUSE_SLACK = 10
_NEAR_THE_END_BYTES = 8 << 20
_SHORT_QUEUE_BYTES = 128 << 10  # Linux doubles it
_TCP_INFO_MIN_RTT = struct.Struct("148xI")


class MemoryProgress(msgspec.Struct, frozen=True):
    round: int
    sent_bytes: int
    remaining_bytes: int
    dirty_pages_per_second: int
    bytes_per_second: int
    expected_pause_ms: int
    throttle_percent: int


def _progress(report: dict[str, Any]) -> MemoryProgress:
    ram = report["ram"]
    return MemoryProgress(
        round=max(1, ram["dirty-sync-count"]),
        sent_bytes=ram["transferred"],
        remaining_bytes=ram["remaining"],
        dirty_pages_per_second=ram["dirty-pages-rate"],
        bytes_per_second=int(ram["mbps"] * 1e6 / 8),
        expected_pause_ms=report.get("expected-downtime", report.get("downtime", 0)),
        throttle_percent=report.get("cpu-throttle-percentage", 0),
    )


def _tune(connected: socket.socket) -> None:
    if connected.family == socket.AF_UNIX:
        return
    connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _SILENT_PEER_TIMEOUT_MS)


def _shorten_queue(connected: socket.socket, bytes_per_second: int) -> None:
    """QEMU counts queued bytes as sent, yet they lengthen the pause. A distant peer needs more in flight."""
    info = connected.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO_MIN_RTT.size)
    (round_trip_us,) = _TCP_INFO_MIN_RTT.unpack(info)
    in_flight = min(bytes_per_second * round_trip_us // 1_000_000, 1 << 30)
    connected.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, max(_SHORT_QUEUE_BYTES, in_flight))


class Outgoing:
    def __init__(self, monitor: Monitor, directory: Path) -> None:
        self._monitor = monitor
        self._disk = DiskMirror(monitor, directory)
        self._memory_socket: socket.socket | None = None
        self._switchover: asyncio.Task[None] | None = None
        self._begun = False
        self._aborting = asyncio.Lock()

    def _begin(self) -> None:
        if self._begun:
            raise Conflict("the VM is being migrated already; abort that first")
        self._begun = True
        self._monitor.events = MigrationEvents()

    async def save_live(self, copies: Mapping[Path, int], sink: socket.socket | None) -> None:
        """A migration to this host, after which the VM runs on. Without `sink`, of the disks alone."""
        self._begin()
        await self._disk.copy_into(copies)
        if sink is None:
            await self._monitor.execute("stop")
            await self._disk.finish()
        else:
            async with contextlib.aclosing(self.send_memory(sink, _SNAPSHOT_DOWNTIME_MS, 0)) as rounds:
                async for _ in rounds:
                    pass
        # QEMU announces the end of a migration a moment before it can run again. The caller then resumes it.
        with contextlib.suppress(HostError):
            await self._monitor.execute("cont")

    async def save_halted(self, sink: socket.socket) -> None:
        """Of a VM that is paused: one round, and no mirror."""
        self._begin()
        monitor = self._monitor
        await monitor.enable("events")
        await monitor.enable("pause-before-switchover", state=False)
        await monitor.execute("migrate-set-parameters", {"max-bandwidth": _UNLIMITED_BANDWIDTH})
        await monitor.pass_socket("memory", sink)
        await monitor.execute("migrate", {"uri": "fd:memory"})
        await monitor.until(lambda: monitor.events.status in _ENDED)
        await self._check_completed()

    async def mirror_disk(
        self, connections: Mapping[Path, socket.socket], bandwidth: int
    ) -> AsyncGenerator[DiskProgress, None]:
        self._begin()
        for connected in connections.values():
            _tune(connected)
        async with contextlib.aclosing(self._disk.copy(connections, bandwidth)) as reports:
            async for report in reports:
                yield report

    async def send_memory(
        self, connected: socket.socket, max_downtime_ms: int, bandwidth: int
    ) -> AsyncGenerator[MemoryProgress, None]:
        self._disk.check()
        if self._monitor.events.mirror != "in sync" or self._switchover is not None:
            raise Conflict("the VM's memory can only be sent once, after its disk is in sync")
        stream = self._memory_socket = connected.dup()
        _tune(stream)
        await self._start(stream, min(_FIRST_DOWNTIME_MS, max_downtime_ms), bandwidth)
        relaxing = asyncio.create_task(self._relax(max_downtime_ms))
        # A task of its own, so that a slow reader of the progress cannot lengthen the pause.
        switchover = self._switchover = asyncio.create_task(self._switch_over(max_downtime_ms))
        try:
            while not switchover.done():
                if progress := await self._look(stream):
                    yield progress
                await self._next_round_or_soon(switchover)
            if switchover.cancelled():
                raise Unavailable("the migration was aborted")
            switchover.result()
        except BaseException:
            if self._switchover is switchover:  # an abandoned generator may be closed during a later move
                await self.hang_up()
            raise
        finally:
            await cancel(relaxing)
        yield _progress(await self._monitor.execute("query-migrate"))

    async def hang_up(self) -> None:
        """Breaks both connections, which frees a QEMU that waits for a silent peer."""
        stream, self._memory_socket = self._memory_socket, None
        if stream is not None:
            with stream, contextlib.suppress(OSError):
                stream.shutdown(socket.SHUT_RDWR)
        if switchover := self._switchover:
            await cancel(switchover)
        await self._disk.hang_up()

    async def abort(self) -> None:
        """Leaves the VM ready to resume. QEMU drops its throttle when a migration ends."""
        async with self._aborting:
            await self.hang_up()
            try:
                await self._cancel_migration()
                await self._disk.remove()
            except TimeoutError:
                raise Unavailable(
                    f"QEMU did not give up its migration within {COMMAND_TIMEOUT:g} s"
                ) from None
            self._monitor.events.mirror_error = "it was cancelled"
            self._begun, self._switchover = False, None

    async def _start(self, stream: socket.socket, downtime_ms: int, bandwidth: int) -> None:
        await self._monitor.enable("events", "auto-converge", "pause-before-switchover")
        parameters = {
            "downtime-limit": downtime_ms,
            "max-bandwidth": bandwidth or _UNLIMITED_BANDWIDTH,
            # QEMU tightens the throttle every two seconds at best. Its default steps take too long.
            "cpu-throttle-initial": 50,
            "cpu-throttle-increment": 15,
        }
        await self._monitor.execute("migrate-set-parameters", parameters)
        await self._monitor.pass_socket("memory", stream)
        await self._monitor.execute("migrate", {"uri": "fd:memory"})

    async def _next_round_or_soon(self, switchover: asyncio.Task[None]) -> None:
        events, present = self._monitor.events, self._monitor.events.round
        new_round = asyncio.create_task(self._monitor.until(lambda: events.round != present))
        try:
            await asyncio.wait(
                [switchover, new_round], timeout=_PROGRESS_INTERVAL, return_when=asyncio.FIRST_COMPLETED
            )
        finally:
            await cancel(new_round)

    async def _relax(self, max_downtime_ms: int) -> None:
        """Allows a longer pause after each round that fails to end the copy."""
        monitor, events = self._monitor, self._monitor.events
        limit, patience = _FIRST_DOWNTIME_MS, 3
        while limit < max_downtime_ms:
            await monitor.until(lambda: events.round >= patience)  # noqa: B023
            if events.paused_at is not None:
                return
            limit = min(2 * limit, max_downtime_ms)
            await monitor.execute("migrate-set-parameters", {"downtime-limit": limit})
            patience = events.round + 1
            await asyncio.sleep(_LIMIT_TAKES_EFFECT)

    async def _look(self, stream: socket.socket) -> MemoryProgress | None:
        if self._monitor.events.paused_at is not None:
            return None  # a query would compete with the switchover
        report = await self._monitor.execute("query-migrate")
        if report.get("status") != "active":
            return None
        progress = _progress(report)
        if progress.round > 1 or progress.remaining_bytes < _NEAR_THE_END_BYTES:
            with contextlib.suppress(OSError):  # closed by an abort, or not TCP
                _shorten_queue(stream, progress.bytes_per_second)
        return progress

    async def _switch_over(self, max_downtime_ms: int) -> None:
        monitor, events = self._monitor, self._monitor.events
        await monitor.until(lambda: events.status in ("pre-switchover", *_ENDED) or events.mirror == "failed")
        self._disk.check()
        if events.status == "pre-switchover":
            try:
                # A destination that is frozen still acknowledges every packet, so TCP would not notice.
                async with asyncio.timeout(_PAUSE_SLACK + 2 * max_downtime_ms / 1000):
                    await self._disk.finish()
                    await monitor.execute("migrate-continue", {"state": "pre-switchover"})
                    await monitor.until(lambda: events.status in _ENDED)
            except TimeoutError:
                raise Unavailable("the destination stalled while the VM was paused; see its log") from None
        await self._check_completed()
        # Closed, not shut down: the last bytes may still be on their way.
        if self._memory_socket is not None:
            self._memory_socket.close()
            self._memory_socket = None

    async def _check_completed(self) -> None:
        if (status := self._monitor.events.status) != "completed":
            reason = (await self._monitor.execute("query-migrate")).get("error-desc", status)
            raise Unavailable(f"the copy of the VM's memory broke off: {reason}")

    async def _cancel_migration(self) -> None:
        if (await self._monitor.execute("query-status"))["status"] == "inmigrate":
            raise Conflict("the VM is arriving, not leaving")
        await self._monitor.execute("migrate_cancel")
        async with asyncio.timeout(COMMAND_TIMEOUT):
            while True:
                migration = (await self._monitor.execute("query-migrate")).get("status", "cancelled")
                machine = (await self._monitor.execute("query-status"))["status"]
                if migration in _ENDED and machine != "finish-migrate":
                    return
                await asyncio.sleep(0.005)
