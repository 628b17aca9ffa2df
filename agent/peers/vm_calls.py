"""Calls that reach into a VM, on the node that owns it."""

from agent.peers.messages import Message, VmCall
from swarm.api.streams import ExecRequest


class ReadLog(VmCall, frozen=True):
    """Answered by `LogRecords`, then `Done`."""

    cursor: int
    follow: bool


class LogRecords(Message, frozen=True):
    cursor: int
    records: bytes


class SignalVm(VmCall, frozen=True):
    signal: int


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


VmMessage = (
    ReadLog
    | LogRecords
    | SignalVm
    | AttachExec
    | ExecStarted
    | ExecOutput
    | OutputTaken
    | ExecInput
    | InputTaken
    | ReleaseExec
)
