"""Starting a QEMU process, and finding it again from its directory alone."""

import asyncio
import contextlib
import fcntl
import os
import struct
import time
from pathlib import Path

from agent.guest import GuestKernel
from agent.qemu.arguments import Start, qemu_arguments
from agent.qemu.confinement import confined
from agent.qemu.descriptors import GUEST_SOCKET, MONITOR_SOCKET, Inheritance
from agent.qemu.logs import CONSOLE_LOG, QEMU_LOG
from agent.qemu.spec import QEMU, MachineSpec, Vmm
from swarm.errors import Conflict, HostError
from swarm.host.cache import try_lock
from swarm.host.processes import Process, start_detached
from swarm.host.tools import find_tool

# Locked before the fork and inherited, so it is held for exactly as long as a QEMU exists. It holds the pid.
_LIFE_LOCK = "qemu.lock"
_OLD_PID_FILE = "qemu.pid"  # of a QEMU that release 0.1 started
# Exists until the machine is all that its spec says. No guest has had its contract by then.
UNFINISHED = "unfinished"

NICENESS = 5  # a third of the agent's weight
_PID_FILE_TIMEOUT = 30
_FLOCK = struct.Struct("hhqqi4x")


def start_qemu(
    directory: Path, spec: MachineSpec, vmm: Vmm, kernel: GuestKernel, start: Start, memory: int | None = None
) -> tuple[Process, list[Process]]:
    """Blocks. Also returns the helpers that end with it."""
    program = find_tool(QEMU)
    directory.mkdir(parents=True, exist_ok=True)
    # It is QEMU's working directory, and holds a socket for it during a move. The files are closed to it.
    directory.chmod(0o711)
    (directory / _LIFE_LOCK).touch(0o600)
    with (directory / _LIFE_LOCK).open("rb") as lock, Inheritance() as inherited:
        if not try_lock(lock):
            raise Conflict(f"a VM is running in {directory} already; adopt or kill it")
        try:
            os.truncate(directory / _LIFE_LOCK, 0)
            for name in (QEMU_LOG, CONSOLE_LOG, _OLD_PID_FILE):
                (directory / name).unlink(missing_ok=True)
            (directory / UNFINISHED).touch(0o600)
            given = inherited.open_all(directory, spec, vmm, kernel, start, memory)
            command = confined(
                [program, *qemu_arguments(directory.name, spec, vmm, given, start)], vmm, _LIFE_LOCK
            )
            process = start_detached(
                ["nice", "-n", str(NICENESS), *command],
                log=directory / QEMU_LOG,
                cwd=directory,
                pass_fds=(lock.fileno(), *inherited.numbers),
            )
        except BaseException:
            for helper in inherited.helpers:
                helper.kill_child()
            remove_files(directory)
            raise
    _set_group_niceness(process, NICENESS)
    return process, inherited.helpers


def _set_group_niceness(process: Process, niceness: int) -> None:
    # Where the scheduler groups by session, a process's own niceness only counts within its group.
    with contextlib.suppress(OSError):
        process.with_its_rights(lambda: Path(f"/proc/{process.pid}/autogroup").write_text(str(niceness)))


def set_niceness(process: Process, niceness: int) -> None:
    """As far as the agent is allowed to: lowering it takes CAP_SYS_NICE, or room in RLIMIT_NICE."""

    def set_for_threads() -> None:
        for thread in Path(f"/proc/{process.pid}/task").iterdir():
            os.setpriority(os.PRIO_PROCESS, int(thread.name), niceness)

    if process.is_running():
        _set_group_niceness(process, niceness)
        with contextlib.suppress(OSError):
            process.with_its_rights(set_for_threads)


def remove_files(directory: Path) -> None:
    for name in (MONITOR_SOCKET, GUEST_SOCKET, _OLD_PID_FILE, QEMU_LOG, CONSOLE_LOG, UNFINISHED, _LIFE_LOCK):
        (directory / name).unlink(missing_ok=True)


def _exists(directory: Path) -> bool:
    try:
        with (directory / _LIFE_LOCK).open("rb") as lock:
            return not try_lock(lock)
    except FileNotFoundError:
        return False


def _lock_holder(path: Path) -> int | None:
    """Its pid, or -1 for a lock that belongs to a descriptor."""
    try:
        with path.open("rb") as file:
            question = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
            kind, _, _, _, pid = _FLOCK.unpack(fcntl.fcntl(file, fcntl.F_GETLK, question))
    except FileNotFoundError:
        return None
    return None if kind == fcntl.F_UNLCK else pid


def is_disk_in_use(path: Path) -> bool:
    """QEMU locks its disks, and would itself refuse to become a second writer."""
    return _lock_holder(path) is not None


def _pid(directory: Path) -> int | None:
    """None until the new process has said it, and once it has ended."""
    with contextlib.suppress(FileNotFoundError):
        if (line := (directory / _LIFE_LOCK).read_bytes()).endswith(b"\n") and _exists(directory):
            return int(line)
    return _lock_holder(directory / _OLD_PID_FILE)


async def find_qemu(directory: Path) -> Process | None:
    deadline = time.monotonic() + _PID_FILE_TIMEOUT
    while _exists(directory):
        if pid := _pid(directory):
            process = Process.with_pid(pid)
            if process is not None and _pid(directory) == pid:
                return process
        if time.monotonic() > deadline:
            raise HostError(f"a process holds {directory / _LIFE_LOCK} but is not a working QEMU; end it")
        await asyncio.sleep(0.01)
    return None
