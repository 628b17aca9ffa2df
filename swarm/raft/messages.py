"""What nodes say to one another. Structs are encoded as arrays: fields may be added at the end."""

from collections.abc import Callable
from typing import Annotated

import msgspec

from swarm.frames import Framing
from swarm.raft.contract import MAX_COMMAND_SIZE, MAX_SNAPSHOT_SIZE
from swarm.raft.records import Entry, Number, Point

WIRE_VERSION = 1
MAX_FRAME_SIZE = 2 * MAX_COMMAND_SIZE


class ProtocolViolation(Exception):
    """A message is well typed, but no correct peer sends it."""


class _Tagged(msgspec.Struct, frozen=True, array_like=True):
    pass


class PreVote(_Tagged, frozen=True, tag=1):
    last_position: Number
    last_term: Number


class PreVoteGranted(_Tagged, frozen=True, tag=2):
    pass


class RequestVote(_Tagged, frozen=True, tag=3):
    last_position: Number
    last_term: Number


class VoteGranted(_Tagged, frozen=True, tag=4):
    pass


class TakeOver(_Tagged, frozen=True, tag=5):
    """The leader asks for an election now."""


class Outdated(_Tagged, frozen=True, tag=6):
    """Answers a message of an earlier term. The news is in the envelope."""


class Append(_Tagged, frozen=True, tag=7):
    """`serial` rises with each message of a leader. Answers echo the latest that was seen."""

    serial: Number
    previous_position: Number
    previous_term: Number
    commit: Number
    entries: list[Entry]


class SnapshotChunk(_Tagged, frozen=True, tag=8):
    serial: Number
    point: Point
    size: Annotated[int, msgspec.Meta(ge=0, le=MAX_SNAPSHOT_SIZE)]
    offset: Number
    data: bytes


class Accepted(_Tagged, frozen=True, tag=9):
    """Up to `durable`, the sender's disk holds the leader's log."""

    serial: Number
    durable: Number


class Rejected(_Tagged, frozen=True, tag=10):
    serial: Number
    resume_after: Number


class Propose(_Tagged, frozen=True, tag=11):
    ticket: Number
    command: Annotated[bytes, msgspec.Meta(max_length=MAX_COMMAND_SIZE)]


class Read(_Tagged, frozen=True, tag=12):
    ticket: Number


class ReadPosition(_Tagged, frozen=True, tag=13):
    """Every write that was acknowledged before the `Read` arrived lies at or below `position`."""

    ticket: Number
    position: Number


Ballot = PreVote | PreVoteGranted | RequestVote | VoteGranted | TakeOver
ToLeader = Accepted | Rejected | Propose | Read
Message = Ballot | ToLeader | Outdated | Append | SnapshotChunk | ReadPosition
Send = Callable[[str, Message], None]


class Envelope(_Tagged, frozen=True, tag=1):
    cluster: Number
    term: Number
    message: Message


class Hello(_Tagged, frozen=True, tag=0):
    """Opens a connection, so that a recycled address is not taken for its former owner."""

    sender: str
    receiver: str


FRAMING: Framing[Hello | Envelope] = Framing("Raft", Hello | Envelope, WIRE_VERSION, MAX_FRAME_SIZE)
