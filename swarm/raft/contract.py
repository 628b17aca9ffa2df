"""What users of this package provide, observe and catch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from swarm.errors import HostError, Unavailable

KIB = 1 << 10
MIB = 1 << 20
MAX_COMMAND_SIZE = 2 * MIB
MAX_SNAPSHOT_SIZE = 1024 * MIB


class NoQuorum(Unavailable):
    """No majority answered in time. A write that fails this way may still take effect."""


class DamagedStore(HostError):
    """The store has lost something that this node may have promised to keep."""


class StateMachine(Protocol):
    def apply(self, command: bytes) -> bytes:
        """Called on the event loop, in log order. A retried command can arrive more than once."""

    def snapshot(self) -> Callable[[], bytes]:
        """Captures the state cheaply. The function that it returns runs off the event loop."""

    def restore(self, snapshot: bytes) -> None:
        """Replaces the whole state."""


@dataclass(frozen=True)
class Status:
    leader: str | None
    term: int
    voters: frozenset[str]
    learners: frozenset[str]
    applied: int
    is_leader: bool  # only once the first entry of its term, and so every earlier one, is applied
    caught_up: frozenset[str]  # on the leader: members, itself included, that are fit to vote now
    reachable: frozenset[str]  # members with a live link to this node, and this node


@dataclass(frozen=True)
class Tuning:
    """Times are in seconds. 3 * heartbeat < election_min < election_max must hold."""

    heartbeat: float = 0.1
    learner_heartbeat: float = 2.0
    election_min: float = 1.0
    election_max: float = 1.5
    disk_patience: float = 5.0  # a leader whose write takes longer makes way for another
    resend_after: float = 1.0

    batch_entries: int = 512
    batch_bytes: int = 256 * KIB  # also the size of a snapshot's chunks
    batches_in_flight: int = 16

    pending_requests: int = 4096
    pending_bytes: int = 32 * MIB

    snapshot_after_entries: int = 10_000
    snapshot_after_bytes: int = 32 * MIB
    kept_entries: int = 5_000  # stay in memory behind a snapshot, for members that lag a little
    kept_bytes: int = 8 * MIB

    @property
    def learner_patience(self) -> float:
        """How long a learner and the leader bear each other's silence."""
        return 2.5 * self.learner_heartbeat
