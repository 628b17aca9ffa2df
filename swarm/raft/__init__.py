"""A replicated, durable log of opaque commands. docs/raft.md states what it guarantees."""

from swarm.raft.contract import MAX_COMMAND_SIZE, DamagedStore, NoQuorum, StateMachine, Status, Tuning
from swarm.raft.driver import Raft
from swarm.raft.store import found_from_snapshot, has_log, replay_whole_log

__all__ = [
    "MAX_COMMAND_SIZE",
    "DamagedStore",
    "NoQuorum",
    "Raft",
    "StateMachine",
    "Status",
    "Tuning",
    "found_from_snapshot",
    "has_log",
    "replay_whole_log",
]
