"""This node's own proposals and reads: sent to whoever leads, until they are done or cancelled."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from swarm.errors import IgniteError, InvalidInput, Unavailable
from swarm.raft.context import Context
from swarm.raft.contract import MAX_COMMAND_SIZE
from swarm.raft.messages import Propose, Read, ReadPosition

Done = Callable[[bytes | IgniteError], None]


@dataclass(slots=True)
class _Proposal:
    message: Propose
    term: int = 0
    resend_at: float = -math.inf


class Requests:
    def __init__(self, context: Context) -> None:
        self._context = context
        # Tickets start at random, to differ from those of other nodes and of this node's earlier runs.
        self._first_ticket = self._last_ticket = context.random.getrandbits(61)
        self._waiting: dict[int, Done] = {}
        self._proposals: dict[int, _Proposal] = {}
        self._proposed_bytes = 0
        self._unsent: dict[int, _Proposal] = {}
        self._reviewed_term = 0
        self._review_at = -math.inf
        self._reads: dict[int, int | None] = {}  # ticket -> the position to wait for, once known
        self._asked = (0, 0)  # the term and ticket of the latest Read
        self._ask_again_at = -math.inf

    def open_ticket(self, done: Done) -> int:
        """`done` is called when an entry with this ticket is applied here."""
        if len(self._waiting) >= self._context.tuning.pending_requests:
            raise Unavailable(f"{len(self._waiting)} requests already wait for the cluster; try again later")
        self._last_ticket += 1
        self._waiting[self._last_ticket] = done
        return self._last_ticket

    def propose(self, command: bytes, done: Done) -> int:
        if len(command) > MAX_COMMAND_SIZE:
            raise InvalidInput(
                f"the change takes {len(command)} bytes, and the limit is {MAX_COMMAND_SIZE}; make it smaller"
            )
        if self._proposed_bytes + len(command) > self._context.tuning.pending_bytes:
            raise Unavailable(f"{self._proposed_bytes} bytes already wait for the cluster; try again later")
        ticket = self.open_ticket(done)
        self._proposals[ticket] = self._unsent[ticket] = _Proposal(Propose(ticket, command))
        self._proposed_bytes += len(command)
        return ticket

    def read(self, done: Done) -> int:
        ticket = self.open_ticket(done)
        self._reads[ticket] = None
        return ticket

    def cancel(self, ticket: int) -> None:
        self._waiting.pop(ticket, None)
        self._reads.pop(ticket, None)
        self._unsent.pop(ticket, None)
        if proposal := self._proposals.pop(ticket, None):
            self._proposed_bytes -= len(proposal.message.command)

    def finish(self, ticket: int, outcome: bytes | IgniteError) -> None:
        if done := self._waiting.get(ticket):
            self.cancel(ticket)
            done(outcome)

    def fail_all(self, error: IgniteError) -> None:
        for ticket in list(self._waiting):
            self.finish(ticket, error)

    def take_read_position(self, answer: ReadPosition) -> None:
        """An answer serves every read that began before its question was asked."""
        if self._first_ticket < answer.ticket <= self._last_ticket:
            for ticket, position in self._reads.items():
                if position is None and ticket <= answer.ticket:
                    self._reads[ticket] = answer.position

    def finish_reads(self) -> None:
        applied = self._context.library.applied
        for ticket, position in list(self._reads.items()):
            if position is not None and position <= applied:
                self.finish(ticket, b"")

    def due_for_leader(self) -> list[Propose | Read]:
        """Call only when the messages can be sent."""
        context = self._context
        term, now = context.log.vote.term, context.clock.now
        self._review_proposals(term, now)
        due: list[Propose | Read] = []
        for proposal in self._unsent.values():
            proposal.term, proposal.resend_at = term, now + context.tuning.resend_after
            due.append(proposal.message)
        self._unsent.clear()
        newest = next((ticket for ticket in reversed(self._reads) if self._reads[ticket] is None), None)
        if newest is not None and ((term, newest) > self._asked or now >= self._ask_again_at):
            self._asked, self._ask_again_at = (term, newest), now + context.tuning.resend_after
            due.append(Read(newest))
        return due

    def _review_proposals(self, term: int, now: float) -> None:
        context = self._context
        applied_term = context.log.at(context.library.applied).term
        if applied_term == self._reviewed_term and now < self._review_at:
            return
        self._reviewed_term, self._review_at = applied_term, now + context.tuning.heartbeat
        for ticket, proposal in self._proposals.items():
            # A proposal can enter the log only in the term in which it was sent. Waiting until a later
            # term is applied shows whether it did, so a change of leader alone repeats nothing.
            if proposal.term < applied_term or (proposal.term == term and now >= proposal.resend_at):
                self._unsent[ticket] = proposal
