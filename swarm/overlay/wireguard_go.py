"""The wireguard-go process, for kernels without WireGuard. It outlives the agent."""

import asyncio
import contextlib
import os
import socket
from pathlib import Path

from swarm.errors import HostError
from swarm.host.files import DamagedFile, load_record, store_record
from swarm.host.processes import Process, start_detached
from swarm.host.tools import find_tool
from swarm.overlay import names

_RECORD_FORMAT = 1
_LOG_LIMIT = 1 << 20
_START_TIMEOUT = 10


def find_wireguard_go() -> str | None:
    for name in ("wireguard-go", "wireguard"):  # Debian 12 uses the second
        with contextlib.suppress(HostError):
            return find_tool(name)
    return None


def _is_listening(path: Path) -> bool:
    """The file appears a moment before its socket takes connections."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as connection:
        return connection.connect_ex(str(path)) == 0


class WireGuardGo:
    def __init__(self, directory: Path, interface: str) -> None:
        self._directory = directory
        self._interface = interface
        self._record = directory / "wireguard-go.json"
        self._log = directory / "wireguard-go.log"

    async def start(self) -> None:
        """Returns once the link exists and the control socket listens."""
        await self.stop()
        process = await asyncio.to_thread(self._spawn)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_START_TIMEOUT):
                while process.is_running():
                    if _is_listening(names.control_socket(self._interface)):
                        return
                    await asyncio.sleep(0.005)
        await self.stop()
        raise HostError(f"wireguard-go did not start; see {self._log}")

    async def stop(self) -> None:
        try:
            process = await asyncio.to_thread(load_record, self._record, Process, _RECORD_FORMAT)
        except DamagedFile:
            return  # a wireguard-go that we cannot name ends by itself when its link is deleted
        if process is not None:
            await process.kill()
            names.control_socket(self._interface).unlink(missing_ok=True)
            self._record.unlink()

    def trim_log(self) -> None:
        """It logs every packet that it cannot send."""
        with contextlib.suppress(FileNotFoundError):
            if self._log.stat().st_size > _LOG_LIMIT:
                os.truncate(self._log, 0)

    def _spawn(self) -> Process:
        program = find_wireguard_go()
        if program is None:
            raise HostError("this kernel has no WireGuard; install the package wireguard-go")
        self._directory.mkdir(parents=True, exist_ok=True)
        names.control_socket(self._interface).unlink(missing_ok=True)
        process = start_detached(
            [program, "--foreground", self._interface],
            log=self._log,
            cwd=Path("/"),
            environment={"LOG_LEVEL": "error", "WG_PROCESS_FOREGROUND": "1"},
        )
        store_record(self._record, process, _RECORD_FORMAT)
        return process
