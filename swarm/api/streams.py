"""Talking to the processes in a VM."""

import struct
from typing import Annotated

import msgspec

from swarm.api import Problem, Request

EXEC_HEADER = "Ignite-Exec-Id"

# Output of `logs` and `exec` is framed as in Docker: stream, three zero bytes, length. The last frame is
# on END_STREAM and holds a `StreamEnd`.
STREAM_HEADER = struct.Struct(">BxxxI")
END_STREAM = 3


_Length = Annotated[int, msgspec.Meta(ge=0, le=0xFFFF)]
TerminalSize = tuple[_Length, _Length]  # rows and columns


class ExecRequest(Request, frozen=True, kw_only=True, omit_defaults=True):
    """Defaults are left out, because an older agent refuses a field that it does not know."""

    command: tuple[str, ...]
    env: tuple[str, ...] = ()
    user: str = ""
    workdir: str = ""
    stdin: bool = False
    tty: bool = False
    size: TerminalSize = (0, 0)


class AttachRequest(Request, frozen=True, kw_only=True):
    stdin: bool = False
    from_start: bool = True  # of the present run; otherwise from now on


class ResizeRequest(Request, frozen=True, kw_only=True):
    size: TerminalSize


class StreamEnd(msgspec.Struct, frozen=True):
    exit_code: int | None = None
    error: Problem | None = None


def archive_name(path: bytes) -> bytes:
    """The name in its tar of the item at `path`. As in Docker, "." stands for a directory's content."""
    name = path.rstrip(b"/").rpartition(b"/")[2]
    return b"." if name in (b"", b"..") else name
