"""The one way to run another program to completion: no shell, a time limit, one kind of error."""

import asyncio
import contextlib
import os
import shutil
from pathlib import Path

from swarm.errors import HostError

# The PATH of an ordinary user, and of cron, lacks these.
_SYSTEM_DIRECTORIES = ("/usr/sbin", "/sbin", "/usr/bin", "/bin")


def find_tool(name: str) -> str:
    found = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), *_SYSTEM_DIRECTORIES]))
    if found is None:
        raise HostError(f"{name} is not installed; `ign doctor` names the packages that Ignite needs")
    return found


def tool_failure(name: str, status: int, complaint: bytes) -> HostError:
    reason = " ".join(complaint.decode(errors="replace").split())[-400:]
    return HostError(f"{name} failed with status {status}: {reason}")


async def run_tool(
    name: str, *arguments: str | Path, stdin: bytes = b"", cwd: Path | None = None, timeout: float = 30
) -> bytes:
    """Returns the program's standard output."""
    process = await asyncio.create_subprocess_exec(
        find_tool(name),
        *arguments,
        cwd=cwd,
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    try:
        async with asyncio.timeout(timeout):
            output, complaint = await process.communicate(stdin)
    except TimeoutError:
        raise HostError(f"{name} did not finish within {timeout:g} s") from None
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()
    if process.returncode:
        raise tool_failure(name, process.returncode, complaint)
    return output
