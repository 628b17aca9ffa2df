"""Calls that reach into a VM, on the node that owns it."""

from agent.guest.helpers import Helper
from agent.peers.messages import Message, VmCall
from swarm.api.streams import ExecRequest


class ReadLog(VmCall, frozen=True):
    """Answered by `LogRecords`, then `Done`."""

    cursor: int
    follow: bool


class HoldLog(VmCall, frozen=True):
    """Holds the workload back until the caller hangs up. Each `OutputTaken` moves the cursor on."""

    cursor: int


class SeekLog(VmCall, frozen=True):
    """Answered by `LogPosition`: of the last `lines`, or else of the start of the latest run."""

    lines: int | None


class LogPosition(Message, frozen=True):
    cursor: int
    skip: int  # bytes of that record's data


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


class AttachHelper(VmCall, frozen=True):
    """As `AttachExec`. A VM that has stopped is booted idle for the length of the call."""

    process_id: int
    offset: int
    start: Helper | None


class AttachInput(VmCall, frozen=True):
    """Answered by `ExecStarted`. Then `ExecInput` goes to the workload."""

    writer: int


class SignalExec(VmCall, frozen=True):
    process_id: int
    signal: int


class ResizeTerminal(VmCall, frozen=True):
    process_id: int
    size: tuple[int, int]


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
    | HoldLog
    | SeekLog
    | LogPosition
    | LogRecords
    | SignalVm
    | AttachExec
    | AttachHelper
    | AttachInput
    | SignalExec
    | ResizeTerminal
    | ExecStarted
    | ExecOutput
    | OutputTaken
    | ExecInput
    | InputTaken
    | ReleaseExec
)
