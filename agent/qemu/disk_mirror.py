"""Copying the writable disks to a migration's destination, or to files, while the guest writes to them."""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncGenerator, Iterable, Mapping
from pathlib import Path
from typing import Any

import msgspec

from agent.qemu.monitor import COMMAND_TIMEOUT, Monitor
from agent.qemu.relay import Meter, Relay
from agent.qemu.spec import disk_node
from swarm.errors import HostError, Unavailable

_TARGET = "destination"
_PROGRESS_INTERVAL = 0.1
_USUAL_BUFFER, _LARGE_BUFFER = 16 << 20, 256 << 20


class DiskProgress(msgspec.Struct, frozen=True):
    """Bytes on the wire. `total` is an estimate until the last report, in which the two are equal."""

    copied: int
    total: int


def _write_back(path: Path) -> None:
    with contextlib.suppress(OSError), path.open("rb") as disk:
        os.fdatasync(disk.fileno())


class DiskMirror:
    def __init__(self, monitor: Monitor, directory: Path) -> None:
        self._monitor = monitor
        self._directory = directory
        self._relays: list[Relay] = []

    async def copy(
        self, connections: Mapping[Path, socket.socket], bandwidth: int
    ) -> AsyncGenerator[DiskProgress, None]:
        nodes, events, meter = await self._nodes(), self._monitor.events, Meter(bandwidth)
        sizes = {
            node: nodes[node]["image"].get("actual-size", 0)
            for node in map(disk_node, range(len(connections)))
        }
        events.mirrors = dict.fromkeys(sizes, "copying")
        # All at once, since the destination hangs up on a connection that stays silent.
        for (node, size), connected in zip(sizes.items(), connections.values(), strict=True):
            self._relays.append(Relay(self._directory / f"{node}.sock", connected, meter))
            server = {"type": "unix", "path": f"{node}.sock"}
            await self._start_job(node, size, {"driver": "nbd", "server": server, "export": node})
        while events.mirror == "copying":
            yield DiskProgress(meter.sent_bytes, max(meter.sent_bytes, sum(sizes.values())))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_PROGRESS_INTERVAL):
                    await self._monitor.until(lambda: events.mirror != "copying")
        await self._settle(connections)
        yield DiskProgress(meter.sent_bytes, meter.sent_bytes)

    async def copy_into(self, copies: Mapping[Path, int]) -> None:
        """Takes an open, blank file for each disk, and returns when all are in sync."""
        nodes, events = await self._nodes(), self._monitor.events
        events.mirrors = dict.fromkeys(map(disk_node, range(len(copies))), "copying")
        for node, copy in zip(list(events.mirrors), copies.values(), strict=True):
            async with self._monitor.lending_file(copy) as name:
                # Flushing a copy would only lengthen the pause: it does not outlast the agent.
                target = {"driver": "file", "filename": name, "locking": "off", "cache": {"no-flush": True}}
                await self._start_job(node, nodes[node]["image"].get("actual-size", 0), target)
        await self._monitor.until(lambda: events.mirror != "copying")
        await self._settle(copies)

    async def _settle(self, disks: Iterable[Path]) -> None:
        self.check()
        # QEMU flushes the disks when it pauses the VM. What is written now does not lengthen the pause.
        for path in disks:
            await asyncio.to_thread(_write_back, path)

    def check(self) -> None:
        if self._monitor.events.mirror == "failed":
            raise Unavailable(f"the copy of the VM's disk broke off: {self._monitor.events.mirror_error}")

    async def finish(self) -> None:
        """With the VM paused: returns once the destination has every write on its disks.

        The NBD nodes stay until an abort or QEMU's end, since removing them would lengthen the pause.
        """
        self.check()
        # Cancelling a mirror that is in sync completes it, and leaves the VM on its own disk.
        for job in list(self._monitor.events.mirrors):
            await self._monitor.execute("block-job-cancel", {"device": job})
        await self._monitor.until(lambda: self._monitor.events.mirror != "in sync")
        self.check()

    async def hang_up(self) -> None:
        relays, self._relays = self._relays, []
        await asyncio.gather(*(relay.close() for relay in relays))

    async def remove(self) -> None:
        """Asks QEMU what is left, since an earlier agent may have started it."""
        async with asyncio.timeout(COMMAND_TIMEOUT):
            while jobs := await self._monitor.execute("query-block-jobs"):
                for job in jobs:
                    with contextlib.suppress(HostError):  # it may be ending by itself
                        await self._monitor.execute(
                            "block-job-cancel", {"device": job["device"], "force": True}
                        )
                await asyncio.sleep(0.005)
        for node in await self._nodes():
            if node.startswith(_TARGET):
                await self._monitor.execute("blockdev-del", {"node-name": node})

    async def _start_job(self, node: str, written_bytes: int, backend: dict[str, Any]) -> None:
        target = {
            **backend,
            "node-name": f"{_TARGET}-{node}",
            "discard": "unmap",  # holes cross as short commands, and stay holes
        }
        await self._monitor.execute("blockdev-add", target)
        job = {
            "job-id": node,
            "device": node,
            "target": target["node-name"],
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
