"""What a node stores. Structs are encoded as arrays: fields may be added at the end, with defaults."""

import enum
import struct
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import msgspec

Number = Annotated[int, msgspec.Meta(ge=0, lt=1 << 62)]

_PREFIX = struct.Struct(">BQ")


class Kind(enum.IntEnum):
    COMMAND = 0
    TERM_START = 1
    MEMBERSHIP = 2


class Entry(NamedTuple):
    """The fields are in the order in which pysyncobj indexes them."""

    data: bytes
    position: Number
    term: Number


def pack(kind: Kind, ticket: int = 0, payload: bytes = b"") -> bytes:
    """An entry's data. By the ticket, the node that proposed the entry knows it when applying it."""
    return _PREFIX.pack(kind, ticket) + payload


def unpack(data: bytes) -> tuple[int, int, bytes]:
    kind, ticket = _PREFIX.unpack_from(data)
    return kind, ticket, data[_PREFIX.size :]


class Membership(msgspec.Struct, frozen=True, array_like=True):
    voters: frozenset[str] = frozenset()
    learners: frozenset[str] = frozenset()

    @property
    def members(self) -> frozenset[str]:
        return self.voters | self.learners

    def is_majority(self, nodes: set[str]) -> bool:
        return 2 * len(self.voters & nodes) > len(self.voters)

    def to_data(self, ticket: int = 0) -> bytes:
        return pack(Kind.MEMBERSHIP, ticket, msgspec.msgpack.encode(self, order="deterministic"))

    @staticmethod
    def from_data(data: bytes) -> "Membership":
        return msgspec.msgpack.decode(data[_PREFIX.size :], type=Membership)


def check_entries(entries: Sequence[Entry], position: int, term: int, highest_term: int) -> None:
    """Raises ValueError unless the entries can follow the one with this position and term."""
    for entry in entries:
        if entry.position != position + 1 or not term <= entry.term <= highest_term:
            raise ValueError(f"entry {entry.position} is out of order")
        if len(entry.data) < _PREFIX.size or entry.data[0] > Kind.MEMBERSHIP:
            raise ValueError(f"entry {entry.position} is of no known kind")
        if entry.data[0] == Kind.MEMBERSHIP:
            try:
                Membership.from_data(entry.data)
            except (msgspec.DecodeError, RecursionError) as error:
                raise ValueError(f"entry {entry.position} is malformed: {error}") from None
        _, position, term = entry


class Point(msgspec.Struct, frozen=True, array_like=True):
    """A place in the log, and who the members were there."""

    position: Number = 0
    term: Number = 0
    membership: Membership = Membership()


class Snapshot(msgspec.Struct, frozen=True, array_like=True):
    point: Point = Point()
    state: bytes = b""


class Vote(msgspec.Struct, frozen=True, array_like=True):
    """`cluster` is drawn at random by a cluster's founder, and is 0 until a leader has called."""

    cluster: Number = 0
    term: Number = 0
    candidate: str | None = None


class Record(msgspec.Struct, array_like=True):
    """One atomic write. With a snapshot it is a node's whole state; without, it amends that state."""

    vote: Vote
    commit: Number
    entries: list[Entry]
    snapshot: Snapshot | None = None

    @property
    def base(self) -> Snapshot:
        assert self.snapshot is not None, "only a whole state has a base"
        return self.snapshot

    def amend(self, later: "Record") -> None:
        self.vote, self.commit = later.vote, later.commit
        if later.snapshot is not None:
            self.snapshot, self.entries = later.snapshot, list(later.entries)
        elif later.entries:
            self.entries[later.entries[0].position - self.base.point.position - 1 :] = later.entries


def blank_state() -> Record:
    return Record(Vote(), 0, [], Snapshot())


def found_cluster(state: Record, node_id: str, cluster: int) -> Record:
    """The state of a new cluster whose sole voter has committed all that `state` holds."""
    position, term = state.base.point.position + len(state.entries) + 1, state.vote.term + 1
    founding = Entry(Membership(frozenset([node_id])).to_data(), position, term)
    return Record(Vote(cluster, term, node_id), position, [*state.entries, founding], state.base)
