"""Running other programs and waiting for them, always with a time limit."""

import shlex
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
Command = Sequence[str | Path]
PATIENCE = 180.0


class BenchFailed(Exception):
    pass


def output(command: Command, *, timeout: float = PATIENCE, cwd: Path | None = None) -> str:
    shown = shlex.join(map(str, command))
    try:
        ended = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=timeout, cwd=cwd
        )
    except subprocess.TimeoutExpired:
        raise BenchFailed(f"`{shown}` did not finish within {timeout:g} s") from None
    except OSError as error:
        raise BenchFailed(f"cannot run {command[0]}: {error.strerror}") from None
    if ended.returncode:
        raise BenchFailed(f"`{shown}` failed: {' '.join(ended.stderr.split())[-600:]}")
    return ended.stdout


def wait_for(what: str, condition: Callable[[], T | None], *, interval: float = 0.1) -> T:
    """Returns the first true value. A condition that raises BenchFailed is not true yet."""
    deadline, complaint = time.monotonic() + PATIENCE, ""
    while time.monotonic() < deadline:
        try:
            if value := condition():
                return value
        except BenchFailed as error:
            complaint = f": {error}"
        time.sleep(interval)
    raise BenchFailed(f"gave up waiting for {what}{complaint}")
