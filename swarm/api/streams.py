"""Talking to the processes in a VM."""

import struct

import msgspec

from swarm.api import Problem, Request

EXEC_HEADER = "Ignite-Exec-Id"

# Output of `logs` and `exec` is framed as in Docker: stream, three zero bytes, length. The last frame is
# on END_STREAM and holds a `StreamEnd`.
STREAM_HEADER = struct.Struct(">BxxxI")
END_STREAM = 3


class ExecRequest(Request, frozen=True, kw_only=True):
    command: tuple[str, ...]
    env: tuple[str, ...] = ()
    user: str = ""
    workdir: str = ""
    stdin: bool = False


class StreamEnd(msgspec.Struct, frozen=True):
    exit_code: int | None = None
    error: Problem | None = None
