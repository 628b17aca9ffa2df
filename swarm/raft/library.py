"""All that touches pysyncobj. It reaches into private state, which is why the version is pinned.

The library keeps the roles, terms and votes, times and counts elections, decides what is committed,
applies it in order, and deposes a leader that has lost its majority. Its journal, transport, log
transfer, snapshots and membership changes can lose acknowledged writes, and never run.
"""

import _socket
import importlib.util
import socket
import sys
from collections.abc import Callable
from random import Random
from types import SimpleNamespace
from typing import Any

from swarm.errors import HostError
from swarm.raft.clock import AwakeClock
from swarm.raft.contract import Tuning
from swarm.raft.log import Log
from swarm.raft.messages import RequestVote, Send, TakeOver, VoteGranted
from swarm.raft.records import Entry, Kind, Vote, pack

# Where `cryptography` is installed, the library loads it for a transport that never runs: 9 MiB.
_hides_cryptography = sys.modules.setdefault("cryptography", None) is None  # type: ignore[arg-type]
from pysyncobj import SyncObjConf  # noqa: E402
from pysyncobj.transport import Transport  # noqa: E402
from pysyncobj.version import VERSION  # noqa: E402

if _hides_cryptography:
    del sys.modules["cryptography"]

# Importing pysyncobj replaces this, for the whole process, with a function that only works on Windows.
socket.inet_ntop = _socket.inet_ntop

_PINNED_VERSION = "0.3.17"
_FOLLOWER, _LEADER = 0, 2


class _Node(str):
    """The library asks no more of a node than an `id`, so plain strings serve as its keys."""

    @property
    def id(self) -> str:
        return str(self)


class _Journal:
    """Our log in the shape of the library's journal."""

    def __init__(self, log: Log, commit: int) -> None:
        self._log = log
        self.leading = False
        self.getRaftCommitIndex = lambda: commit
        self.getCurrentTerm = lambda: log.vote.term
        self.getVotedForNodeId = lambda: log.vote.candidate
        self.setRaftCommitIndex = self.onOneSecondTimer = _nothing
        self.setCurrentTerm = self._record_vote

    def _record_vote(self, term: int, candidate: str | None) -> None:
        self._log.vote = Vote(self._log.vote.cluster, term, candidate)

    def add(self, _command: bytes, position: int, term: int) -> None:
        """The only entry that the library makes is a new leader's first."""
        self._log.append(Entry(pack(Kind.TERM_START), position, term))

    def __len__(self) -> int:
        return len(self._log.entries)

    def __getitem__(self, key: int | slice) -> Entry | list[Entry]:
        if self.leading and key == -1:
            # A leader counts its own copy of each entry that it sees, so it sees only durable ones.
            return self._log.at(self._log.durable)
        return self._log.entries[key]


def _nothing(*_arguments: object) -> None:
    pass


def _private_module() -> Any:
    """The library takes its clock and its dice from module globals, so each node gets its own module."""
    if VERSION != _PINNED_VERSION:
        raise HostError(f"pysyncobj {VERSION} is installed; install version {_PINNED_VERSION}")
    spec = importlib.util.find_spec("pysyncobj.syncobj")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class Library:
    def __init__(
        self, node_id: str, log: Log, clock: AwakeClock, random: Random, tuning: Tuning, send: Send
    ) -> None:
        self._clock = clock
        self._send = send
        self._log = log
        self._journal = _Journal(log, log.issued_commit)

        module = _private_module()
        module.monotonicTime = lambda: clock.now
        module.random = random
        module.pickle = None
        module.createJournal = lambda _file: self._journal
        module.createPoller = lambda _kind: SimpleNamespace(poll=_nothing)
        transport = Transport(None, None, [])
        transport.send = self._translate
        settings = SyncObjConf(
            autoTick=False,
            appendEntriesPeriod=tuning.heartbeat,
            raftMinTimeout=tuning.election_min,
            raftMaxTimeout=tuning.election_max,
            leaderFallbackTimeout=tuning.election_max,
            connectionTimeout=tuning.election_max,
            onStateChanged=self._note_role,
        )
        self._raft = raft = module.SyncObj(node_id, [], settings, nodeClass=_Node, transport=transport)
        raft._SyncObj__raftLastApplied = log.snapshot.point.position
        raft._SyncObj__sendAppendEntries = raft._SyncObj__tryLogCompaction = _nothing
        raft._checkCommandsToApply = _nothing
        self._deliver = raft._SyncObj__onMessageReceived

    def attach(self, may_campaign: Callable[[], bool], apply: Callable[[bytes], None]) -> None:
        # The library asks this exactly when its election timer has run out.
        self._raft._SyncObj__connectedToAnyone = may_campaign
        self._raft._SyncObj__doApplyCommand = apply

    def _note_role(self, _old: int, new: int) -> None:
        self._journal.leading = new == _LEADER

    def _translate(self, peer: str, message: dict[str, Any]) -> None:
        if message["type"] == "request_vote":
            self._send(str(peer), RequestVote(message["last_log_index"], message["last_log_term"]))
        else:
            assert message["type"] == "response_vote"
            self._send(str(peer), VoteGranted())

    @property
    def leading(self) -> bool:
        return self._journal.leading

    @property
    def leader(self) -> str | None:
        leader = self._raft._SyncObj__raftLeader
        return None if leader is None else str(leader)

    @property
    def commit(self) -> int:
        commit: int = self._raft._SyncObj__raftCommitIndex
        return commit

    @property
    def applied(self) -> int:
        applied: int = self._raft._SyncObj__raftLastApplied
        return applied

    @property
    def election_deadline(self) -> float:
        deadline: float = self._raft._SyncObj__raftElectionDeadline
        return deadline

    @election_deadline.setter
    def election_deadline(self, deadline: float) -> None:
        self._raft._SyncObj__raftElectionDeadline = deadline

    @property
    def asked_to_take_over(self) -> bool:
        return bool(self._raft._SyncObj__transferInProgress)

    def tick(self) -> None:
        self._raft.doTick(0)

    def deliver(self, peer: str, message: RequestVote | VoteGranted | TakeOver) -> None:
        fields: dict[str, object]
        match message:
            case RequestVote(position, term):
                fields = {"type": "request_vote", "last_log_index": position, "last_log_term": term}
            case VoteGranted():
                fields = {"type": "response_vote"}
            case TakeOver():
                fields = {"type": "timeout_now"}
        self._deliver(_Node(peer), {"term": self._log.vote.term, **fields})

    def follow(self, leader: str, commit: int) -> None:
        """The library is told of the leader and of what is committed, and never sees the entries."""
        self._deliver(leader, {"type": "append_entries", "term": self._log.vote.term, "commit_index": commit})

    def stand_down(self) -> None:
        """Becomes a follower that knows no leader."""
        self._raft._SyncObj__setState(_FOLLOWER)
        self._raft._SyncObj__raftLeader = None
        self._raft._SyncObj__transferInProgress = False

    def enter_term(self, term: int) -> None:
        self._raft._SyncObj__setCurrentTerm(term, None)
        self.stand_down()

    def skip_to(self, position: int) -> None:
        self._raft._SyncObj__raftCommitIndex = self._raft._SyncObj__raftLastApplied = position

    def set_other_voters(self, voters: frozenset[str]) -> None:
        for voter in voters - self._raft._SyncObj__otherNodes:
            self.record_answer(voter, 0)
        self._raft._SyncObj__otherNodes = set(voters)

    def record_answer(self, voter: str, durable: int) -> None:
        self._raft._SyncObj__raftMatchIndex[voter] = durable
        self._raft._SyncObj__lastResponseTime[voter] = self._clock.now
