"""Processes that outlive the one that started them, and are found again without trusting a pid."""

import asyncio
import contextlib
import ctypes
import functools
import os
import select
import signal
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

from swarm.errors import HostError
from swarm.host.tools import find_tool

_SYS_SETRESUID = 117


@functools.cache
def boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def _status(pid: int) -> list[bytes] | None:
    """The fields of its `stat` that follow the name."""
    try:
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except (FileNotFoundError, ProcessLookupError):
        return None


def _start_time(pid: int) -> int | None:
    return int(fields[19]) if (fields := _status(pid)) else None


class Usage(NamedTuple):
    cpu_seconds: float
    resident_bytes: int


def _set_thread_user(user_id: int) -> None:
    """The C library's call would change every thread."""
    if ctypes.CDLL(None).syscall(_SYS_SETRESUID, -1, user_id, -1):
        raise PermissionError(f"cannot act as user {user_id} without CAP_SETUID")


class Process(msgspec.Struct, frozen=True):
    """Names one process for good: pids are recycled, but not within one clock tick of one boot."""

    pid: int
    start_time: int
    boot_id: str

    @classmethod
    def with_pid(cls, pid: int) -> "Process | None":
        start_time = _start_time(pid)
        return None if start_time is None else cls(pid, start_time, boot_id())

    @contextlib.contextmanager
    def handle(self) -> Iterator[int | None]:
        try:
            descriptor = os.pidfd_open(self.pid)
        except OSError:
            if Process.with_pid(self.pid) == self:
                raise
            yield None
            return
        try:
            # Compared after opening, so the handle cannot belong to a later owner of the pid.
            yield descriptor if Process.with_pid(self.pid) == self else None
        finally:
            os.close(descriptor)

    def is_running(self) -> bool:
        with self.handle() as handle:
            if handle is None:
                return False
            poller = select.poll()
            poller.register(handle, select.POLLIN)
            return not poller.poll(0)

    def usage(self) -> Usage | None:
        fields = _status(self.pid)
        if fields is None or int(fields[19]) != self.start_time:
            return None
        ticks = int(fields[11]) + int(fields[12])
        return Usage(ticks / os.sysconf("SC_CLK_TCK"), int(fields[21]) * os.sysconf("SC_PAGE_SIZE"))

    def with_its_rights(self, action: Callable[[], object]) -> None:
        """If `action` is refused, repeats it as the process's user. CAP_SETUID thus does for CAP_KILL.

        Only the effective id changes, which gives that user no right over this process meanwhile.
        """
        try:
            action()
        except PermissionError:
            status = Path(f"/proc/{self.pid}/status").read_bytes()
            own = os.geteuid()
            _set_thread_user(int(status.partition(b"\nUid:")[2].split()[0]))
            try:
                action()
            finally:
                _set_thread_user(own)

    def send_signal(self, number: signal.Signals) -> None:
        with self.handle() as handle, contextlib.suppress(ProcessLookupError, FileNotFoundError):
            if handle is not None:
                self.with_its_rights(lambda: signal.pidfd_send_signal(handle, number))

    def kill_child(self) -> None:
        """Blocks until it is reaped."""
        self.send_signal(signal.SIGKILL)
        os.waitpid(self.pid, 0)

    async def wait(self) -> None:
        """Returns once the process has ended, and reaps it if it is our child."""
        with self.handle() as handle:
            if handle is None:
                return
            loop = asyncio.get_running_loop()
            ended = asyncio.Event()
            loop.add_reader(handle, ended.set)
            try:
                await ended.wait()
            finally:
                loop.remove_reader(handle)
            with contextlib.suppress(ChildProcessError):
                os.waitid(os.P_PIDFD, handle, os.WEXITED | os.WNOHANG)  # noqa: ASYNC222

    async def kill(self, timeout: float = 30) -> None:
        self.send_signal(signal.SIGKILL)
        try:
            async with asyncio.timeout(timeout):
                await self.wait()
        except TimeoutError:
            raise HostError(f"process {self.pid} survived SIGKILL for {timeout:g} s; check dmesg") from None


def start_detached(
    command: Sequence[str | Path],
    *,
    log: Path,
    cwd: Path,
    environment: Mapping[str, str] | None = None,
    pass_fds: Sequence[int] = (),
) -> Process:
    """Starts a program in a session of its own, with its output appended to `log`."""
    with log.open("ab") as output:
        child = subprocess.Popen(
            [find_tool(str(command[0])), *command[1:]],
            cwd=cwd,
            env=None if environment is None else {**os.environ, **environment},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            pass_fds=pass_fds,
            start_new_session=True,
        )
    process = Process.with_pid(child.pid)
    assert process is not None, "a child stays in /proc until it is reaped"
    child.returncode = 0  # `Process.wait` reaps it; this keeps Popen from trying too
    return process
