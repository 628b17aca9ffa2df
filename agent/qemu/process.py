"""Starting a QEMU process, and finding it again from its directory alone."""

import asyncio
import contextlib
import fcntl
import os
import socket
import struct
import time
from pathlib import Path

from agent.guest import GuestKernel
from agent.guest.cache import try_lock
from agent.qemu.logs import QEMU_LOG
from agent.qemu.spec import CONSOLE_LOG, PID_FILE, QEMU, MachineSpec, Vmm, qemu_arguments
from swarm.errors import Conflict, HostError
from swarm.host.processes import Process, start_detached
from swarm.host.sockets import short_socket_path
from swarm.host.tools import find_tool

MONITOR_SOCKET = "qmp.sock"
GUEST_SOCKET = "guest.sock"
# Locked before the fork and inherited, so it is held for exactly as long as a QEMU exists.
_LIFE_LOCK = "qemu.lock"

NICENESS = 5  # a third of the agent's weight
_PID_FILE_TIMEOUT = 30
_FLOCK = struct.Struct("hhqqi4x")


def _listen(path: Path) -> socket.socket:
    path.unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    try:
        with short_socket_path(path) as address:
            listener.bind(address)
        path.chmod(0o600)
        listener.listen()
    except OSError:
        listener.close()
        raise
    return listener


def start_qemu(directory: Path, spec: MachineSpec, vmm: Vmm, kernel: GuestKernel, incoming: bool) -> Process:
    """The sockets listen before QEMU starts, so nobody has to wait for them to appear."""
    program = find_tool(QEMU)
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (directory / _LIFE_LOCK).open("ab") as lock:
        if not try_lock(lock):
            raise Conflict(f"a VM is running in {directory} already; adopt or kill it")
        try:
            for name in (QEMU_LOG, CONSOLE_LOG):
                (directory / name).unlink(missing_ok=True)
            with _listen(directory / MONITOR_SOCKET) as monitor, _listen(directory / GUEST_SOCKET) as guest:
                arguments = qemu_arguments(
                    spec, vmm, kernel, monitor_fd=monitor.fileno(), guest_fd=guest.fileno(), incoming=incoming
                )
                process = start_detached(
                    ["nice", "-n", str(NICENESS), program, *arguments],
                    log=directory / QEMU_LOG,
                    cwd=directory,
                    pass_fds=(lock.fileno(), monitor.fileno(), guest.fileno()),
                )
        except BaseException:
            remove_files(directory)
            raise
    _set_group_niceness(process, NICENESS)
    return process


def _set_group_niceness(process: Process, niceness: int) -> None:
    # Where the scheduler groups by session, a process's own niceness only counts within its group.
    with contextlib.suppress(OSError):
        Path(f"/proc/{process.pid}/autogroup").write_text(str(niceness))


def set_niceness(process: Process, niceness: int) -> None:
    """As far as the agent is allowed to."""
    if process.is_running():
        _set_group_niceness(process, niceness)
        with contextlib.suppress(OSError):
            for thread in Path(f"/proc/{process.pid}/task").iterdir():
                os.setpriority(os.PRIO_PROCESS, int(thread.name), niceness)


def remove_files(directory: Path) -> None:
    for name in (MONITOR_SOCKET, GUEST_SOCKET, PID_FILE, QEMU_LOG, CONSOLE_LOG, _LIFE_LOCK):
        (directory / name).unlink(missing_ok=True)


def _exists(directory: Path) -> bool:
    try:
        with (directory / _LIFE_LOCK).open("rb") as lock:
            return not try_lock(lock)
    except FileNotFoundError:
        return False


def _pid_file_holder(directory: Path) -> int | None:
    """Asks the kernel who holds QEMU's lock on the file. The number written in it could be stale."""
    try:
        with (directory / PID_FILE).open("rb") as file:
            question = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
            kind, _, _, _, pid = _FLOCK.unpack(fcntl.fcntl(file, fcntl.F_GETLK, question))
    except FileNotFoundError:
        return None
    return None if kind == fcntl.F_UNLCK else pid


async def find_qemu(directory: Path) -> Process | None:
    deadline = time.monotonic() + _PID_FILE_TIMEOUT
    while _exists(directory):
        if pid := _pid_file_holder(directory):
            process = Process.with_pid(pid)
            if process is not None and _pid_file_holder(directory) == pid:
                return process
        if time.monotonic() > deadline:
            raise HostError(f"a process holds {directory / _LIFE_LOCK} but is not a working QEMU; end it")
        await asyncio.sleep(0.01)
    return None
