"""One term of leadership: taking proposals, feeding members, confirming reads, changing members."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from swarm.errors import Conflict
from swarm.raft.context import Context
from swarm.raft.feed import Feed
from swarm.raft.messages import (
    Accepted,
    Propose,
    ProtocolViolation,
    Read,
    ReadPosition,
    Rejected,
    TakeOver,
    ToLeader,
)
from swarm.raft.records import Kind, Membership, pack

# A commit reaches members that do not wait for it in a sweep. The delay grows with the cluster, so
# that feeding hundreds of learners takes a bounded share of the leader's time.
_SWEEP_DELAY = 0.005
_SWEEP_DELAY_PER_MEMBER = 0.001


class _UnconfirmedRead(NamedTuple):
    serial: int
    origin: str
    answer: ReadPosition


class Leader:
    def __init__(self, context: Context, answer_own_read: Callable[[ReadPosition], None]) -> None:
        self._context = context
        self._answer_own_read = answer_own_read
        self._term_start = context.log.last
        self._serials = itertools.count(1)
        self._feeds: dict[str, Feed] = {}
        self._voters: list[str] = []  # the others
        self._urgent: set[str] = set()  # members that cannot wait for the next sweep
        self._unapplied: dict[int, int] = {}  # ticket -> size
        self._unapplied_bytes = 0
        self._reads: deque[_UnconfirmedRead] = deque()
        self._reads_are_new = False
        self._sweep_at = -math.inf
        self._swept_commit = 0
        self._commit_marks = (0, 0)  # the commit position at the last two marks, one election_min apart
        self._marked_at = -math.inf
        self._successor: str | None = None
        self._handing_over_until = -math.inf
        self.caught_up = frozenset([context.node_id])
        self.adopt_membership()

    @property
    def is_established(self) -> bool:
        return self._context.library.applied >= self._term_start

    @property
    def wake_at(self) -> float:
        return self._sweep_at

    def adopt_membership(self) -> None:
        context = self._context
        membership, known = context.log.membership, self._feeds
        self._feeds = {
            peer: known.get(peer) or Feed(context, peer, self._serials)
            for peer in sorted(membership.members - {context.node_id})
        }
        for promoted in membership.voters.intersection(known).difference(self._voters):
            known[promoted].answered_at = context.clock.now  # it was heard at a learner's slow pace
        self._voters = sorted(membership.voters - {context.node_id})
        self._urgent = (self._urgent | (self._feeds.keys() - known.keys())) & self._feeds.keys()
        self._judge_members()

    def link_changed(self, peer: str) -> None:
        if feed := self._feeds.get(peer):
            feed.sent_at = -math.inf  # the answer to a heartbeat shows what was lost
            self._urgent.add(peer)
            self._judge_members()

    def receive(self, peer: str, message: ToLeader) -> None:
        feed = self._feeds.get(peer)
        if feed is None and peer != self._context.node_id:
            return
        match message:
            case Propose():
                self._take_proposal(message)
                awaited = self._context.log.last
            case Read(ticket):
                # Until this term's first entry is committed, so may any before it be.
                awaited = max(self._context.library.commit, self._term_start)
                self._reads.append(_UnconfirmedRead(next(self._serials), peer, ReadPosition(ticket, awaited)))
                self._reads_are_new = True
            case _:
                assert feed is not None
                self._take_answer(peer, feed, message)
                return
        if feed is not None:
            feed.awaited = max(feed.awaited, awaited)
            self._urgent.add(peer)

    def _take_answer(self, peer: str, feed: Feed, answer: Accepted | Rejected) -> None:
        position = answer.durable if isinstance(answer, Accepted) else answer.resume_after
        if position > self._context.log.durable:
            raise ProtocolViolation(f"entry {position} was never sent")
        if isinstance(answer, Accepted):
            feed.accept(answer)
        else:
            feed.rewind(answer)
            self._urgent.add(peer)
        if peer in self._voters:
            self._context.library.record_answer(peer, feed.durable)
        if peer not in self.caught_up and self._is_caught_up(peer):
            self.caught_up |= {peer}

    def _take_proposal(self, proposal: Propose) -> None:
        """What cannot be taken now is dropped: its origin sends it again."""
        if (
            proposal.ticket not in self._unapplied
            and self._unapplied_bytes < self._context.tuning.pending_bytes
            and not self._is_handing_over()
        ):
            data = pack(Kind.COMMAND, proposal.ticket, proposal.command)
            self._context.log.append_data(data)
            self._unapplied[proposal.ticket] = len(data)
            self._unapplied_bytes += len(data)

    def note_applied(self, ticket: int) -> None:
        self._unapplied_bytes -= self._unapplied.pop(ticket, 0)

    def check_change(self, wanted: Membership) -> None:
        """Any two memberships in use must share a majority: so one voter, and one change, at a time."""
        context = self._context
        voters = context.log.membership.voters
        if not self.is_established or self._is_handing_over():
            raise Conflict("the leadership is changing; try again")
        if context.log.membership_position > context.library.commit:
            raise Conflict("another change of members is under way; try again")
        if len(voters ^ wanted.voters) > 1:
            raise Conflict("more than one voter would change; change them one at a time")
        if context.node_id not in wanted.voters:
            raise Conflict("the leader cannot give up its own vote; hand over the leadership first")
        if behind := wanted.voters - voters - self.caught_up:
            raise Conflict(f"{min(behind)} is not a learner that has caught up; add it as one, and wait")
        answering = {context.node_id, *filter(self._is_answering, self._feeds)}
        if wanted.voters != voters and not wanted.is_majority(answering):
            raise Conflict("too few of the new voters answer to form a majority; remove a silent one first")

    def hand_over(self) -> bool:
        """Stops taking proposals for a while, so that the best placed voter can draw level."""
        fit = [voter for voter in self._voters if self._is_caught_up(voter)]
        if fit:
            self._successor = max(fit, key=lambda v: (self._feeds[v].durable, self._feeds[v].answered_at))
            self._handing_over_until = self._context.clock.now + self._context.tuning.election_min
        return bool(fit)

    def sweep_now(self) -> None:
        self._sweep_at = -math.inf

    def _is_handing_over(self) -> bool:
        return self._context.clock.now < self._handing_over_until

    def step(self) -> None:
        context = self._context
        now, commit = context.clock.now, context.library.commit
        sweeping = now >= self._sweep_at
        for peer in self._feeds if sweeping else (*self._voters, *self._urgent.difference(self._voters)):
            self._serve(peer, commit, sweeping)
        self._reads_are_new = False
        if sweeping:
            self._sweep_at, self._swept_commit = now + context.tuning.heartbeat, commit
            if now - self._marked_at >= context.tuning.election_min:
                self._marked_at, self._commit_marks = now, (self._commit_marks[1], commit)
            self._judge_members()
        elif commit > self._swept_commit:
            delay = _SWEEP_DELAY + _SWEEP_DELAY_PER_MEMBER * len(self._feeds)
            self._sweep_at = min(self._sweep_at, now + delay)
        self._confirm_reads()
        if self._successor is not None:
            self._prompt_successor(self._successor)

    def _serve(self, peer: str, commit: int, sweeping: bool) -> None:
        context, feed = self._context, self._feeds[peer]
        if peer not in context.linked:
            self._urgent.discard(peer)
            return
        if peer in self._voters:
            # Heartbeats go out with the sweeps; half a period keeps them from skipping every other one.
            up_to, period, insist = context.log.durable, context.tuning.heartbeat / 2, self._reads_are_new
        else:
            # Learners get only what is committed. A demoted voter that held its demotion before the
            # others did would neither stand for election nor vote for them.
            up_to, period, insist = commit, context.tuning.learner_heartbeat, False
        silence = context.clock.now - feed.sent_at
        wanted_commit = commit if sweeping else min(commit, feed.awaited)
        insist |= silence == math.inf or (sweeping and silence >= period)
        insist |= feed.told_commit < wanted_commit and not feed.lacks_entries(up_to)
        feed.pump(up_to, insist=insist)
        if feed.lacks_entries(up_to) or feed.told_commit < feed.awaited:
            self._urgent.add(peer)
        else:
            self._urgent.discard(peer)

    def _confirm_reads(self) -> None:
        """A majority that answers a message sent after the read proves that no later leader exists."""
        context = self._context
        while self._reads:
            read = self._reads[0]
            witnesses = {voter for voter in self._voters if self._feeds[voter].answered_serial > read.serial}
            if not context.log.membership.is_majority(witnesses | {context.node_id}):
                return
            self._reads.popleft()
            if read.origin == context.node_id:
                self._answer_own_read(read.answer)
            else:
                context.send(read.origin, read.answer)

    def _prompt_successor(self, successor: str) -> None:
        if not self._is_handing_over():
            self._successor = None
        elif self._feeds[successor].durable == self._context.log.last:
            self._context.send(successor, TakeOver())
            self._successor = None

    def _is_answering(self, peer: str) -> bool:
        context = self._context
        patience = context.tuning.election_max if peer in self._voters else context.tuning.learner_patience
        return peer in context.linked and context.clock.now - self._feeds[peer].answered_at < patience

    def lags(self) -> dict[str, int]:
        return {peer: max(0, self._context.log.durable - feed.durable) for peer, feed in self._feeds.items()}

    def _is_caught_up(self, peer: str) -> bool:
        """Under load nobody is ever level, so it is enough to hold what was committed a moment ago."""
        feed = self._feeds[peer]
        needed = max(feed.opened_at_position, self._commit_marks[0])
        return feed.durable >= needed and self._is_answering(peer)

    def _judge_members(self) -> None:
        caught_up = frozenset([self._context.node_id, *filter(self._is_caught_up, self._feeds)])
        if caught_up != self.caught_up:
            self.caught_up = caught_up
