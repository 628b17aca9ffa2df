"""Directories of derived files, which several agents may share."""

import asyncio
import contextlib
import fcntl
import math
import shutil
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import BinaryIO

from swarm.errors import HostError

_LOCK_TIMEOUT = 900


def try_lock(file: BinaryIO) -> bool:
    """The lock lasts until every copy of the descriptor is closed."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _open_lock(directory: Path) -> BinaryIO:
    directory.mkdir(parents=True, exist_ok=True)
    return (directory / ".lock").open("ab")


@contextlib.asynccontextmanager
async def locked(directory: Path) -> AsyncIterator[None]:
    """Makes the directory and holds it against other processes. An OSError inside becomes a HostError."""
    deadline = time.monotonic() + _LOCK_TIMEOUT
    try:
        with _open_lock(directory) as lock:
            while not try_lock(lock):
                if time.monotonic() > deadline:
                    raise HostError(f"another process has held {lock.name} for {_LOCK_TIMEOUT} s; end it")
                await asyncio.sleep(0.01)
            yield
    except OSError as error:
        raise HostError(f"cannot use {error.filename or directory}: {error.strerror}") from None


def keep_newest(directory: Path, count: int, max_bytes: float = math.inf) -> None:
    """Removes all but the most recently touched entries, of which the first always stays.

    The caller holds the lock. Only files count towards `max_bytes`.
    """
    entries = [(entry.stat(), entry) for entry in directory.iterdir() if entry.name != ".lock"]
    used = 0
    for place, (status, entry) in enumerate(sorted(entries, key=lambda pair: -pair[0].st_mtime_ns)):
        used += status.st_blocks * 512
        if place == 0 or (place < count and used <= max_bytes):
            continue
        if entry.is_dir():
            shutil.rmtree(entry)
        else:
            entry.unlink()
