"""The state machine that Raft drives: decodes entries, drops repeats, applies commands."""

from collections import OrderedDict
from collections.abc import Callable

import msgspec

from swarm.commands import AnyCommand
from swarm.errors import HostError, IgniteError, Unavailable, error_from_code
from swarm.state import State, Tables

FORMAT_VERSION = 1
REMEMBERED_REQUESTS = 32_768


class Entry(msgspec.Struct, frozen=True):
    request_id: bytes
    time: float
    seen_version: int  # of the proposer's state
    command: AnyCommand
    reason: str = ""  # why the leader decided on it


class _Snapshot(msgspec.Struct):
    tables: Tables
    outcomes: list[tuple[bytes, bytes]]


_ENTRY_DECODER = msgspec.msgpack.Decoder(Entry)


def _versioned(content: msgspec.Struct) -> bytes:
    return bytes([FORMAT_VERSION]) + msgspec.msgpack.encode(content)


def encode_entry(entry: Entry) -> bytes:
    return _versioned(entry)


def _refusal(error: IgniteError) -> bytes:
    return msgspec.msgpack.encode((error.code, str(error)))


def raise_if_refused(outcome: bytes) -> None:
    if outcome:
        raise error_from_code(*msgspec.msgpack.decode(outcome, type=tuple[str, str]))


class ClusterMachine:
    """Deterministic: what it holds follows from the log alone. An outcome is empty, or a refusal."""

    def __init__(self) -> None:
        self.state = State()
        self._outcomes: OrderedDict[bytes, bytes] = OrderedDict()

    def outcome_of(self, request_id: bytes) -> bytes | None:
        return self._outcomes.get(request_id)

    def apply(self, command: bytes) -> bytes:
        try:
            if command[:1] != bytes([FORMAT_VERSION]):
                raise ValueError("unknown format")
            entry = _ENTRY_DECODER.decode(memoryview(command)[1:])
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            return _refusal(HostError(f"a log entry cannot be read ({error}); upgrade this node"))
        if entry.request_id in self._outcomes:
            return self._outcomes[entry.request_id]
        if self.state.version - entry.seen_version >= REMEMBERED_REQUESTS:
            # It may repeat a request that is no longer remembered.
            return _refusal(Unavailable("this node is still catching up with the swarm; try again"))
        self.state.version += 1
        self.state.journal.begin(entry.time, entry.reason)
        try:
            entry.command.apply(self.state, entry.time)
            outcome = b""
        except IgniteError as error:
            outcome = _refusal(error)
        self._outcomes[entry.request_id] = outcome
        if len(self._outcomes) > REMEMBERED_REQUESTS:
            self._outcomes.popitem(last=False)
        return outcome

    def snapshot(self) -> Callable[[], bytes]:
        captured = _Snapshot(self.state.tables(), list(self._outcomes.items()))
        return lambda: _versioned(captured)

    def restore(self, snapshot: bytes) -> None:
        if snapshot[:1] != bytes([FORMAT_VERSION]):
            raise HostError("the cluster's state was written by a newer release; upgrade this node")
        restored = msgspec.msgpack.decode(memoryview(snapshot)[1:], type=_Snapshot)
        self.state = State(restored.tables)
        self._outcomes = OrderedDict(restored.outcomes)
