"""Copying the writable disk to a migration's destination while the guest writes to it."""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncGenerator
from pathlib import Path
from typing import Any

import msgspec

from agent.qemu.monitor import COMMAND_TIMEOUT, Monitor
from agent.qemu.relay import Relay
from agent.qemu.spec import WRITABLE_NODE
from swarm.errors import HostError, Unavailable

_JOB = "mirror"
_TARGET_NODE = "destination"
_RELAY_SOCKET = "mirror.sock"
_PROGRESS_INTERVAL = 0.1
_USUAL_BUFFER, _LARGE_BUFFER = 16 << 20, 256 << 20


class DiskProgress(msgspec.Struct, frozen=True):
    """Bytes on the wire. `total` is an estimate until the last report, in which the two are equal."""

    copied: int
    total: int


def _write_back(path: str) -> None:
    with contextlib.suppress(OSError), Path(path).open("rb") as disk:
        os.fdatasync(disk.fileno())


class DiskMirror:
    def __init__(self, monitor: Monitor, directory: Path) -> None:
        self._monitor = monitor
        self._directory = directory
        self._relay: Relay | None = None

    async def copy(self, connected: socket.socket, bandwidth: int) -> AsyncGenerator[DiskProgress, None]:
        disk = (await self._nodes())[WRITABLE_NODE]["image"]
        relay = self._relay = Relay(self._directory / _RELAY_SOCKET, connected, bandwidth)
        await self._start_job(disk.get("actual-size", 0))
        events = self._monitor.events
        while events.mirror == "copying":
            yield DiskProgress(relay.sent_bytes, max(relay.sent_bytes, disk.get("actual-size", 0)))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_PROGRESS_INTERVAL):
                    await self._monitor.until(lambda: events.mirror != "copying")
        self.check()
        # QEMU flushes this disk when it pauses the VM. What is written now does not lengthen the pause.
        await asyncio.to_thread(_write_back, disk["filename"])
        yield DiskProgress(relay.sent_bytes, relay.sent_bytes)

    def check(self) -> None:
        if self._monitor.events.mirror == "failed":
            raise Unavailable(f"the copy of the VM's disk broke off: {self._monitor.events.mirror_error}")

    async def finish(self) -> None:
        """With the VM paused: returns once the destination has every write on its disk.

        The NBD node stays until an abort or QEMU's end, since removing it would lengthen the pause.
        """
        self.check()
        # Cancelling a mirror that is in sync completes it, and leaves the VM on its own disk.
        await self._monitor.execute("block-job-cancel", {"device": _JOB})
        await self._monitor.until(lambda: self._monitor.events.mirror != "in sync")
        self.check()

    async def hang_up(self) -> None:
        relay, self._relay = self._relay, None
        if relay is not None:
            await relay.close()

    async def remove(self) -> None:
        """Asks QEMU what is left, since an earlier agent may have started it."""
        async with asyncio.timeout(COMMAND_TIMEOUT):
            while await self._monitor.execute("query-block-jobs"):
                with contextlib.suppress(HostError):  # it may be ending by itself
                    await self._monitor.execute("block-job-cancel", {"device": _JOB, "force": True})
                await asyncio.sleep(0.005)
        if _TARGET_NODE in await self._nodes():
            await self._monitor.execute("blockdev-del", {"node-name": _TARGET_NODE})

    async def _start_job(self, written_bytes: int) -> None:
        target = {
            "driver": "nbd",
            "node-name": _TARGET_NODE,
            "server": {"type": "unix", "path": _RELAY_SOCKET},
            "export": WRITABLE_NODE,
            "discard": "unmap",  # holes cross as short commands, and stay holes
        }
        await self._monitor.execute("blockdev-add", target)
        job = {
            "job-id": _JOB,
            "device": WRITABLE_NODE,
            "target": _TARGET_NODE,
            "sync": "full",
            # The guest cannot outrun the copy, and no backlog is left for the pause.
            "copy-mode": "write-blocking",
            # Holes cross a buffer's length at a time. Only data makes a large buffer cost memory.
            "buf-size": _LARGE_BUFFER if written_bytes < _LARGE_BUFFER // 4 else _USUAL_BUFFER,
        }
        await self._monitor.execute("blockdev-mirror", job)

    async def _nodes(self) -> dict[str, Any]:
        nodes = await self._monitor.execute("query-named-block-nodes", {"flat": True})
        return {node["node-name"]: node for node in nodes}
