"""One Raft node as a deterministic machine without I/O.

Whoever drives it reports what happened (`receive`, `set_link`, `write_finished`, `snapshot_finished`,
or a request), then calls `step` and carries out the effects. Many reports may share one step.
"""

import logging
import math
from collections import deque
from collections.abc import Callable
from random import Random
from typing import NamedTuple

from swarm.errors import Conflict, HostError, IgniteError
from swarm.raft.clock import AwakeClock
from swarm.raft.context import Context
from swarm.raft.contract import MAX_SNAPSHOT_SIZE, StateMachine, Status, Tuning
from swarm.raft.election import Election
from swarm.raft.follower import Follower
from swarm.raft.leader import Leader
from swarm.raft.library import Library
from swarm.raft.log import Log
from swarm.raft.messages import (
    Append,
    Ballot,
    Envelope,
    Message,
    Outdated,
    PreVote,
    ProtocolViolation,
    ReadPosition,
    RequestVote,
    SnapshotChunk,
    ToLeader,
)
from swarm.raft.records import Kind, Membership, Point, Record, Snapshot, Vote, unpack
from swarm.raft.requests import Done, Requests

logger = logging.getLogger(__name__)

_COMMIT_HINT_DELAY = 0.25  # a commit position gets a write of its own only once the disk is this idle
_MAX_HELD_MESSAGES = 4096
_SHORTEST_SLEEP = 0.002


class Effects(NamedTuple):
    messages: dict[str, list[Envelope]]  # to send in order; they may be lost with their link
    write: Record | None  # to make durable, then report with `write_finished`
    serialize: Callable[[], bytes] | None  # to run, then report with `snapshot_finished`
    wake_in: float  # seconds until the next step is due


class Core:
    def __init__(
        self,
        node_id: str,
        stored: Record,
        machine: StateMachine,
        clock: Callable[[], float],
        random: Random,
        tuning: Tuning,
    ) -> None:
        self._node_id = node_id
        self._machine = machine
        self._tuning = tuning
        self._clock = AwakeClock(clock)
        self._log = Log(stored, tuning)
        self._linked: set[str] = set()
        self._outbox: list[tuple[str, Envelope]] = []
        self._held: deque[tuple[str, Envelope]] = deque(maxlen=_MAX_HELD_MESSAGES)
        self._library = Library(node_id, self._log, self._clock, random, tuning, self._send)
        self._context = Context(
            node_id, self._log, self._library, self._clock, random, tuning, self._send, self._linked
        )
        self._election = Election(self._context)
        self._library.attach(self._election.may_campaign, self._apply)
        self.requests = Requests(self._context)
        self._leader: Leader | None = None
        self._follower: Follower | None = None
        self._writing = False
        self._write_began_at = -math.inf
        self._snapshot_point: Point | None = None
        self._membership = Membership()
        self._reachable = frozenset([node_id])
        # Voters dial every member and learners nobody. So a member need not know who the voters are,
        # as it does not when its log is empty or old.
        self.peers_to_dial: frozenset[str] = frozenset()

        if stored.base.point.position:
            machine.restore(stored.base.state)
        self._adopt_changes()
        if self._membership.voters == {node_id}:
            self._library.election_deadline = 0

    @property
    def status(self) -> Status:
        leader = self._leader
        return Status(
            leader=self._library.leader,
            term=self._log.vote.term,
            voters=self._membership.voters,
            learners=self._membership.learners,
            applied=self._library.applied,
            is_leader=leader is not None and leader.is_established,
            caught_up=frozenset() if leader is None else leader.caught_up,
            reachable=self._reachable,
        )

    def lags(self) -> dict[str, int]:
        return self._leader.lags() if self._leader else {}

    def change_members(self, wanted: Membership, done: Done) -> int:
        if self._leader is None:
            raise Conflict("this node is not the leader; only the leader changes the members")
        self._leader.check_change(wanted)
        ticket = self.requests.open_ticket(done)
        self._log.append_data(wanted.to_data(ticket))
        self._adopt_changes()
        return ticket

    def spread_commit(self) -> None:
        if self._leader is not None:
            self._leader.sweep_now()

    def hand_over(self) -> bool:
        """Returns whether a transfer of leadership has begun."""
        return self._leader is not None and self._leader.hand_over()

    def set_link(self, peer: str, up: bool) -> None:
        if up:
            self._linked.add(peer)
        else:
            self._linked.discard(peer)
        self._find_reachable()
        if self._leader is not None:
            self._leader.link_changed(peer)

    def receive(self, peer: str, envelope: Envelope) -> None:
        """Raises ProtocolViolation for a message that should end its connection."""
        self._clock.advance()
        vote, message = self._log.vote, envelope.message
        if envelope.cluster != vote.cluster or not vote.cluster:
            if vote.cluster:
                raise ProtocolViolation("it belongs to another cluster; it must leave that one and join anew")
            if not isinstance(message, Append | SnapshotChunk):
                return  # a blank store has no part in elections
            self._log.vote = Vote(envelope.cluster, vote.term, vote.candidate)
        if envelope.term < vote.term:
            if isinstance(message, Append | SnapshotChunk | PreVote | RequestVote):
                self._send(peer, Outdated())
            return
        if envelope.term > vote.term:
            self._library.enter_term(envelope.term)
            self._election.abandon()
            self._leader = self._follower = None
        self._dispatch(peer, message)
        self._adopt_changes()

    def _dispatch(self, peer: str, message: Message) -> None:
        if isinstance(message, Append | SnapshotChunk):
            if self._leader is not None:
                raise ProtocolViolation("it claims to lead in this node's term")
            self._follower = self._follower or Follower(self._context, peer, self._machine)
            self._follower.receive(message)
            self._election.heard_leader()
        elif isinstance(message, ToLeader):
            if self._leader is not None:
                self._leader.receive(peer, message)
        elif isinstance(message, ReadPosition):
            self.requests.take_read_position(message)
        elif isinstance(message, Ballot):
            self._election.receive(peer, message)

    def write_finished(self) -> None:
        self._writing = False
        self._log.finish_write()

    def snapshot_finished(self, state: bytes) -> None:
        assert self._snapshot_point is not None
        if len(state) > MAX_SNAPSHOT_SIZE:
            raise HostError(f"the cluster's state takes {len(state)} bytes; the limit is {MAX_SNAPSHOT_SIZE}")
        self._log.compact(Snapshot(self._snapshot_point, state))
        self._snapshot_point = None

    def final_write(self) -> Record:
        """The write that ends a clean shutdown. It may be queued behind one that is under way."""
        return self._log.begin_write(self._library.commit)

    def step(self) -> Effects:
        self._clock.advance()
        if self._leader is not None and self._disk_is_stuck() and len(self._membership.voters) > 1:
            self._library.stand_down()
        term = self._log.vote.term
        self._library.tick()
        if self._log.vote.term != term:
            self._follower = None
        self._adopt_changes()
        self._submit_requests()
        if self._leader is not None:
            self._leader.step()
        elif self._follower is not None:
            self._follower.answer()
        self.requests.finish_reads()
        return Effects(self._take_messages(), self._take_write(), self._take_snapshot(), self._plan_sleep())

    def _disk_is_stuck(self) -> bool:
        return self._writing and self._clock.now - self._write_began_at > self._tuning.disk_patience

    def _adopt_changes(self) -> None:
        """Brings the parts in line with the log's membership and the library's role."""
        if not self._library.leading:
            self._leader = None
        elif self._leader is None:
            self._leader = Leader(self._context, self.requests.take_read_position)
        membership = self._log.membership
        if membership is not self._membership:
            self._membership = membership
            self._library.set_other_voters(membership.voters - {self._node_id})
            voting = self._node_id in membership.voters
            self.peers_to_dial = membership.members - {self._node_id} if voting else frozenset()
            self._find_reachable()
            if self._leader is not None:
                self._leader.adopt_membership()

    def _find_reachable(self) -> None:
        self._reachable = self._membership.members & self._linked | {self._node_id}

    def _apply(self, data: bytes) -> None:
        kind, ticket, command = unpack(data)
        outcome: bytes | IgniteError = b""
        if kind == Kind.COMMAND:
            try:
                outcome = self._machine.apply(command)
            except Exception as error:
                # Every node meets the same entry, at every start: stopping here would end the cluster.
                logger.exception("entry %d could not be applied", self._library.applied + 1)
                outcome = IgniteError(f"the change could not be applied ({error!r}); see the agent's log")
        if self._leader is not None:
            self._leader.note_applied(ticket)
        self.requests.finish(ticket, outcome)

    def _submit_requests(self) -> None:
        if self._leader is not None:
            for message in self.requests.due_for_leader():
                self._leader.receive(self._node_id, message)
        elif (leader := self._library.leader) is not None and leader in self._linked:
            for message in self.requests.due_for_leader():
                self._send(leader, message)

    def _send(self, peer: str, message: Message) -> None:
        vote = self._log.vote
        self._outbox.append((peer, Envelope(vote.cluster, vote.term, message)))

    def _take_messages(self) -> dict[str, list[Envelope]]:
        """Every message states the term, so none leaves before the term and the vote are on disk."""
        outbox, self._outbox = self._outbox, []
        if not self._log.vote_is_durable:
            self._held.extend(sorted(outbox, key=lambda item: item[0]))
            return {}
        messages: dict[str, list[Envelope]] = {}
        for peer, envelope in (*self._held, *outbox):
            if peer in self._linked:
                messages.setdefault(peer, []).append(envelope)
        self._held.clear()
        return messages

    def _take_write(self) -> Record | None:
        """One write at a time: all that gathers meanwhile shares the next."""
        commit, now = self._library.commit, self._clock.now
        hint_is_due = commit > self._log.issued_commit and now - self._write_began_at >= _COMMIT_HINT_DELAY
        if self._writing or not (self._log.needs_write or hint_is_due):
            return None
        self._writing, self._write_began_at = True, now
        return self._log.begin_write(commit)

    def _take_snapshot(self) -> Callable[[], bytes] | None:
        applied = self._library.applied
        if self._snapshot_point is not None or not self._log.wants_snapshot(applied):
            return None
        self._snapshot_point = self._log.point_at(applied)
        return self._machine.snapshot()

    def _plan_sleep(self) -> float:
        now, sleep = self._clock.now, self._tuning.resend_after / 2
        if self._leader is not None and len(self._membership.voters) + len(self._membership.learners) > 1:
            sleep = self._leader.wake_at - now
        elif self._leader is None and self._node_id in self._membership.voters:
            # Short naps, so that a stall is noticed as one. A timer that has run out waits for the disk.
            remaining = self._library.election_deadline - now
            sleep = min(2 * self._tuning.heartbeat, remaining if remaining >= 0 else math.inf)
        sleep = max(sleep, _SHORTEST_SLEEP)
        self._clock.expect_step_in(sleep)
        return sleep
