"""Directories of derived files, which several agents may share."""

import asyncio
import contextlib
import fcntl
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


def keep_newest(directory: Path, count: int) -> None:
    """Removes all but the most recently touched entries. The caller holds the lock."""
    entries = [entry for entry in directory.iterdir() if entry.name != ".lock"]
    for entry in sorted(entries, key=lambda entry: entry.stat().st_mtime_ns)[:-count]:
        if entry.is_dir():
            shutil.rmtree(entry)
        else:
            entry.unlink()
