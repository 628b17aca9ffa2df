"""The child processes that read untrusted data: they end with the agent, and never crowd it out."""

import asyncio
import contextlib
import ctypes
import os
import resource
import signal
import sys
from collections.abc import AsyncIterator
from pathlib import Path

from agent.images import limits

_PR_SET_PDEATHSIG = 1


def die_with_parent(parent: int) -> None:
    if ctypes.CDLL(None, use_errno=True).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL)) != 0:
        raise OSError(ctypes.get_errno(), "cannot ask for a signal at the parent's death")
    if os.getppid() != parent:  # it died before the request was made
        signal.raise_signal(signal.SIGKILL)


def yield_to_other_work() -> None:
    os.nice(19)  # the kernel derives the I/O priority from this too
    Path("/proc/self/oom_score_adj").write_text("1000")  # rather this process than a VM
    _, ceiling = resource.getrlimit(resource.RLIMIT_DATA)
    if ceiling == resource.RLIM_INFINITY or ceiling > limits.MEMORY_BYTES:
        resource.setrlimit(resource.RLIMIT_DATA, (limits.MEMORY_BYTES, limits.MEMORY_BYTES))


async def start_child(module: str, *arguments: Path) -> asyncio.subprocess.Process:
    """Its first argument is this process's id. It leads a process group, and has pipes to talk over."""
    return await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", module, str(os.getpid()), *map(str, arguments)),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},  # the same code as this process
        process_group=0,
    )


@contextlib.asynccontextmanager
async def running_child(module: str, *arguments: Path) -> AsyncIterator[asyncio.subprocess.Process]:
    """Kills it at the end of the block."""
    process = await start_child(module, *arguments)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()
