"""The two logs of a machine: the guest kernel's console, and QEMU's own complaints."""

import asyncio
import contextlib
import os
from pathlib import Path

from agent.guest.wire import printable

CONSOLE_LOG = "console.log"
QEMU_LOG = "qemu.log"

_MAX_SIZE = 256 << 10
_KEPT_SIZE = 32 << 10
_TRIM_INTERVAL = 5
_QUOTED_LINES = 3
_QUOTED_WIDTH = 250  # from the end: QEMU repeats a whole option before it says what is wrong
_SAID_AT_EVERY_BOOT = b"PCI: Fatal: No config space"  # a microvm has no PCI


def _tail(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _KEPT_SIZE))
            return file.read(_KEPT_SIZE)
    except OSError:
        return b""


def _telling_lines(path: Path) -> list[bytes]:
    lines = [
        line.strip() for line in _tail(path).splitlines() if line.strip() and _SAID_AT_EVERY_BOOT not in line
    ]
    # Both are followed by a dump of registers, which would hide them.
    verdicts = [line for line in lines if b"Kernel panic" in line or b"KVM internal error" in line]
    return verdicts[-1:] or lines[-_QUOTED_LINES:]


def last_words(directory: Path) -> str:
    """One printable line from the ends of both logs."""
    lines = _telling_lines(directory / CONSOLE_LOG) + _telling_lines(directory / QEMU_LOG)
    return " | ".join(printable(line[-_QUOTED_WIDTH:]) for line in lines)


def trim(path: Path) -> None:
    """In place, because QEMU keeps appending to the same file."""
    with contextlib.suppress(OSError):
        if path.stat().st_size > _MAX_SIZE:
            kept = _tail(path)
            with path.open("r+b") as file:
                file.write(kept)
                file.truncate()


async def keep_trimmed(directory: Path) -> None:
    paths = [directory / name for name in (CONSOLE_LOG, QEMU_LOG)]
    while True:
        await asyncio.sleep(_TRIM_INTERVAL)
        for path in paths:
            # Looking is cheaper than waking a thread, and a node may have hundreds of idle VMs.
            with contextlib.suppress(OSError):
                if path.stat().st_size > _MAX_SIZE:
                    await asyncio.to_thread(trim, path)
