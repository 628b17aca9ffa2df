"""Taking entries and snapshots from the leader of one term."""

import math

from swarm.raft.context import Context
from swarm.raft.contract import StateMachine
from swarm.raft.messages import Accepted, Append, ProtocolViolation, Rejected, SnapshotChunk
from swarm.raft.records import Point, Snapshot, check_entries


class Follower:
    def __init__(self, context: Context, leader: str, machine: StateMachine) -> None:
        self._context = context
        self._leader = leader
        self._machine = machine
        self._matched = 0  # up to here, the log in memory is known to equal the leader's
        self._serial = 0
        self._reported = 0
        self._reported_at = -math.inf
        self._owes_answer = False
        self._incoming_point: Point | None = None
        self._incoming = bytearray()

    def receive(self, message: Append | SnapshotChunk) -> None:
        context = self._context
        self._serial = message.serial
        commit = self._append(message) if isinstance(message, Append) else self._take_chunk(message)
        context.library.follow(self._leader, min(commit, self._matched))
        if context.clock.now - self._reported_at >= context.tuning.heartbeat:
            self._owes_answer = True  # a slow disk must not pass for a dead node

    def answer(self) -> None:
        """One answer covers all that has arrived, and vouches only for what is on disk."""
        durable = min(self._matched, self._context.log.durable)
        if self._owes_answer or durable > self._reported:
            self._context.send(self._leader, Accepted(self._serial, durable))
            self._owes_answer, self._reported, self._reported_at = False, durable, self._context.clock.now

    def _append(self, message: Append) -> int:
        log, commit = self._context.log, self._context.library.commit
        previous = message.previous_position
        try:
            check_entries(message.entries, previous, message.previous_term, log.vote.term)
        except ValueError as error:
            raise ProtocolViolation(str(error)) from None
        if previous >= log.first and log.term_at(previous) != message.previous_term:
            # What is committed is sure to match, so a divergent log is mended in one round trip.
            self._reject(log.last if previous > log.last else commit)
            return 0
        for entry in message.entries:
            if entry.position > log.last:
                log.append(entry)
            elif entry.position >= log.first and log.at(entry.position).term != entry.term:
                # Only a conflict removes entries: a repeated message must not undo a later one.
                if entry.position <= commit:
                    raise ProtocolViolation(f"entry {entry.position} contradicts a committed one")
                log.overwrite(entry)
        end = previous + len(message.entries)
        self._matched = max(self._matched, end)
        self._owes_answer |= not message.entries or end <= log.durable
        return message.commit

    def _take_chunk(self, chunk: SnapshotChunk) -> int:
        log, library, point = self._context.log, self._context.library, chunk.point
        if chunk.offset + len(chunk.data) > chunk.size or point.term > log.vote.term:
            raise ProtocolViolation("a snapshot's chunk does not fit its description")
        if chunk.offset == 0:
            self._incoming_point, self._incoming = point, bytearray()
        elif (point, chunk.offset) != (self._incoming_point, len(self._incoming)):
            self._reject(library.commit)
            return 0
        self._incoming += chunk.data
        self._owes_answer = True
        if len(self._incoming) < chunk.size:
            return 0
        state = bytes(self._incoming)
        self._incoming_point, self._incoming = None, bytearray()
        # A log that already reaches the snapshot is kept: it may hold later, acknowledged entries.
        if point.position > library.commit and log.term_at(point.position) != point.term:
            self._machine.restore(state)
            log.install(Snapshot(point, state), library.commit)
            library.skip_to(point.position)
        self._matched = max(self._matched, point.position)
        return point.position

    def _reject(self, resume_after: int) -> None:
        self._context.send(self._leader, Rejected(self._serial, resume_after))
