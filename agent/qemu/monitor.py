"""QEMU's control connection: commands with a time limit, and its events kept as state to wait on."""

import asyncio
import contextlib
import dataclasses
import logging
import socket
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any, Literal

from qemu.qmp import ExecuteError, QMPClient, QMPError, Runstate

from swarm.errors import HostError, Unavailable
from swarm.host.sockets import short_socket_path
from swarm.tasks import Beacon, uninterrupted

COMMAND_TIMEOUT = 30.0

# The library logs as an error each failure that it also raises, such as a VM that has just ended.
logging.getLogger("qemu.qmp").setLevel(logging.CRITICAL)


class MonitorLost(Unavailable):
    """QEMU has exited, or does not answer."""


@dataclasses.dataclass
class MigrationEvents:
    """What QEMU has announced about the present migration."""

    status: str = "none"
    round: int = 0
    paused_at: float | None = None
    mirrors: dict[str, Literal["copying", "in sync", "finished"]] = dataclasses.field(default_factory=dict)
    mirror_error: str = ""

    @property
    def mirror(self) -> Literal["copying", "in sync", "finished", "failed"]:
        """Of all disks together: as far as the slowest has come."""
        if self.mirror_error:
            return "failed"
        if not self.mirrors or "copying" in self.mirrors.values():
            return "copying"
        return "in sync" if "in sync" in self.mirrors.values() else "finished"

    def note(self, event: Any) -> None:
        data = event.get("data", {})
        match event["event"]:
            case "MIGRATION":
                self.status = data["status"]
            case "MIGRATION_PASS":
                self.round = data["pass"]
            case "STOP":
                stamp = event["timestamp"]["seconds"] + event["timestamp"]["microseconds"] / 1e6
                self.paused_at = time.monotonic() - max(0.0, time.time() - stamp)
            case "BLOCK_JOB_READY":
                self.mirrors[data["device"]] = "in sync"
            case "BLOCK_JOB_COMPLETED" if "error" not in data:
                self.mirrors[data["device"]] = "finished"
            case "BLOCK_JOB_COMPLETED" | "BLOCK_JOB_CANCELLED":
                self.mirror_error = self.mirror_error or data.get("error", "it was cancelled")


class Monitor:
    """Connects on first use, so that a QEMU that hangs can still be adopted and killed."""

    def __init__(self, socket_path: Path) -> None:
        self.events = MigrationEvents()
        self._socket_path = socket_path
        self._client: QMPClient | None = None
        self._watcher: asyncio.Task[None] | None = None
        self._connecting = asyncio.Lock()
        self._passing_socket = asyncio.Lock()
        self._changed = Beacon()

    async def execute(self, command: str, arguments: dict[str, Any] | None = None) -> Any:
        return await self._execute(command, arguments, None)

    async def pass_socket(self, name: str, passed: socket.socket) -> None:
        """Gives QEMU its own copy, for one later command to use by name."""
        async with self._passing_socket:
            await self._execute("getfd", {"fdname": name}, passed.fileno())

    @contextlib.asynccontextmanager
    async def lending_file(self, descriptor: int) -> AsyncIterator[str]:
        """A name by which QEMU can open the file meanwhile."""
        async with self._passing_socket:
            number = (await self._execute("add-fd", {}, descriptor))["fdset-id"]
        try:
            yield f"/dev/fdset/{number}"
        finally:
            await self.execute("remove-fd", {"fdset-id": number})

    async def enable(self, *capabilities: str, state: bool = True) -> None:
        states = [{"capability": capability, "state": state} for capability in capabilities]
        await self.execute("migrate-set-capabilities", {"capabilities": states})

    async def until(self, condition: Callable[[], bool]) -> None:
        """Tests the condition after each event. The caller bounds the wait."""
        while not condition():
            if self._client is None or self._client.runstate != Runstate.RUNNING:
                raise MonitorLost("QEMU has exited")
            await self._changed.wait()

    async def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            await uninterrupted(_disconnect(client))  # cut short, it leaves an error that asyncio then logs
        self._changed.flash()

    async def _execute(self, command: str, arguments: dict[str, Any] | None, passed: int | None) -> Any:
        try:
            async with asyncio.timeout(COMMAND_TIMEOUT):
                client = await self._connected()
                if passed is not None:
                    client.send_fd_scm(passed)
                return await client.execute(command, arguments)
        except ExecuteError as error:
            raise HostError(f"QEMU refused {command}: {error}") from None
        except TimeoutError:
            raise MonitorLost(f"QEMU did not answer {command} within {COMMAND_TIMEOUT:g} s") from None
        except (QMPError, OSError, EOFError):
            raise MonitorLost("QEMU has exited") from None

    async def _connected(self) -> QMPClient:
        async with self._connecting:
            if self._client is None or self._client.runstate != Runstate.RUNNING:
                await self.close()
                client = QMPClient()
                client.events.event_filter = self._consume
                with short_socket_path(self._socket_path) as address:
                    await client.connect(address)
                self._client = client
                self._watcher = asyncio.create_task(self._watch(client))
            return self._client

    def _consume(self, event: Any) -> bool:
        """Refuses every event, since the library would keep each accepted one for ever."""
        self.events.note(event)
        self._changed.flash()
        return False

    async def _watch(self, client: QMPClient) -> None:
        while client.runstate == Runstate.RUNNING:
            await client.runstate_changed()
        self._changed.flash()


async def _disconnect(client: QMPClient) -> None:
    # The library raises here whatever had ended the connection.
    with contextlib.suppress(QMPError, OSError, EOFError):
        await asyncio.wait_for(client.disconnect(), COMMAND_TIMEOUT)
