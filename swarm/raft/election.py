"""Pre-vote, in front of the library's elections: a node that cannot win never raises the term."""

import math

from swarm.raft.context import Context
from swarm.raft.messages import Ballot, PreVote, PreVoteGranted, VoteGranted


class Election:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._heard_leader_at = -math.inf
        self._supporters: set[str] = set()  # empty unless a pre-vote is under way
        self._counted_votes: set[str] = set()

    def heard_leader(self) -> None:
        self._heard_leader_at = self._context.clock.now
        self.abandon()

    def abandon(self) -> None:
        self._supporters.clear()

    def may_campaign(self) -> bool:
        """Asked when the election timer has run out. Starts a pre-vote unless one has been won."""
        context = self._context
        log, library, tuning, now = context.log, context.library, context.tuning, context.clock.now
        if context.node_id not in log.membership.voters:
            if library.asked_to_take_over or now - self._heard_leader_at > tuning.learner_patience:
                library.stand_down()
            return False
        if log.durable < log.last or not log.vote_is_durable:
            return False  # it could not lead before its disk has caught up
        if library.asked_to_take_over or log.membership.is_majority(self._supporters | {context.node_id}):
            self._supporters.clear()
            self._counted_votes.clear()
            return True
        library.stand_down()
        self._supporters = {context.node_id}
        # A pre-vote disturbs nobody, so it is repeated much sooner than an election would be.
        library.election_deadline = now + tuning.heartbeat * context.random.uniform(2, 4)
        for voter in log.membership.voters - {context.node_id}:
            context.send(voter, PreVote(log.last, log.last_term))
        return False

    def receive(self, peer: str, message: Ballot) -> None:
        """Votes are given whatever this node's membership says, as that may be out of date."""
        log, library = self._context.log, self._context.library
        match message:
            case PreVote(position, term):
                if not self._has_leader() and (term, position) >= (log.last_term, log.last):
                    self._context.send(peer, PreVoteGranted())
            case PreVoteGranted():
                if self._supporters:
                    self._supporters.add(peer)
                    if log.membership.is_majority(self._supporters):
                        library.election_deadline = 0
            case VoteGranted():
                # The library counts votes without looking at who cast them.
                if peer in log.membership.voters and peer not in self._counted_votes:
                    self._counted_votes.add(peer)
                    library.deliver(peer, message)
            case _:
                library.deliver(peer, message)

    def _has_leader(self) -> bool:
        context = self._context
        # Less one heartbeat, because the voters do not all hear a leader's last words at once.
        patience = context.tuning.election_min - context.tuning.heartbeat
        return context.library.leading or context.clock.now - self._heard_leader_at < patience
