"""A connection carries one call: a request, `Accepted`, then the call's own messages."""

from typing import Any

import msgspec

from swarm.api import ExecRequest
from swarm.frames import Framing
from swarm.link import Failure
from swarm.roster import Roster
from swarm.teleport.progress import Progress

PORT = 7379


class Message(msgspec.Struct, frozen=True, tag=True):
    pass


class Accepted(Message, frozen=True):
    """Comes at once, so that a caller can tell a frozen agent from a long call."""


class Done(Message, frozen=True):
    pass


class Ping(Message, frozen=True):
    pass


class GetBlob(Message, frozen=True):
    """Answered by `BlobPart`s, then `Done`."""

    digest: str


class BlobPart(Message, frozen=True):
    data: bytes


class GetRoster(Message, frozen=True):
    pass


class KnownRoster(Message, frozen=True):
    roster: Roster


class VmCall(Message, frozen=True):
    vm_id: str
    state_version: int  # the callee first catches up with the caller


class ReadLog(VmCall, frozen=True):
    """Answered by `LogRecords`, then `Done`."""

    cursor: int
    follow: bool


class LogRecords(Message, frozen=True):
    cursor: int
    records: bytes


class SignalVm(VmCall, frozen=True):
    signal: int


class AwaitRemoval(VmCall, frozen=True):
    pass


class WatchMove(Message, frozen=True):
    """Answered by `MoveNews`, until the caller hangs up."""

    move_id: str


class MoveNews(Message, frozen=True):
    event: Progress


class AttachExec(VmCall, frozen=True):
    """Answered by `ExecStarted`, then `ExecOutput` and `InputTaken`. Without `start`, it has been started."""

    process_id: int
    offset: int
    start: ExecRequest | None


class ExecStarted(Message, frozen=True):
    pass


class ExecOutput(Message, frozen=True):
    chunks: list[tuple[int, bytes]]
    end: int
    exit_code: int | None


class OutputTaken(Message, frozen=True):
    offset: int


class ExecInput(Message, frozen=True):
    """One at a time, each answered by `InputTaken`. No data means the end of the input."""

    offset: int
    data: bytes


class InputTaken(Message, frozen=True):
    pass


class ReleaseExec(Message, frozen=True):
    pass


FRAMING: Framing[Any] = Framing(
    "peer",
    Accepted
    | Done
    | Failure
    | Ping
    | GetBlob
    | BlobPart
    | GetRoster
    | KnownRoster
    | ReadLog
    | LogRecords
    | SignalVm
    | AwaitRemoval
    | WatchMove
    | MoveNews
    | AttachExec
    | ExecStarted
    | ExecOutput
    | OutputTaken
    | ExecInput
    | InputTaken
    | ReleaseExec,
    version=1,
    max_size=16 << 20,
)
