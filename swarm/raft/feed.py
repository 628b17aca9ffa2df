"""The leader's stream of entries or snapshot chunks to one member, with flow control."""

import math
from collections import deque
from collections.abc import Iterator

from swarm.raft.context import Context
from swarm.raft.messages import Accepted, Append, Rejected, SnapshotChunk
from swarm.raft.records import Entry, Snapshot


class Feed:
    def __init__(self, context: Context, peer: str, serials: Iterator[int]) -> None:
        self._context = context
        self._peer = peer
        self._serials = serials
        self.opened_at_position = context.log.last
        self.durable = 0  # what the member has on disk
        self.awaited = 0  # the member has a request that waits for this position to be committed
        self.answered_at = -math.inf
        self.answered_serial = 0
        self.sent_at = -math.inf
        self.told_commit = 0
        self._sent = context.log.durable  # a guess, which a rejection corrects
        self._sent_serial = 0
        self._rewound_at_serial = 0
        self._in_flight: deque[int] = deque()  # the last position of each unacknowledged batch
        self._snapshot: Snapshot | None = None
        self._snapshot_offset = 0

    def accept(self, answer: Accepted) -> None:
        self.answered_at, self.answered_serial = self._context.clock.now, answer.serial
        self.durable = max(self.durable, answer.durable)
        while self._in_flight and self._in_flight[0] <= self.durable:
            self._in_flight.popleft()

    def rewind(self, answer: Rejected) -> None:
        self.answered_at, self.answered_serial = self._context.clock.now, answer.serial
        if answer.serial <= self._rewound_at_serial:
            return  # it rejects a message that was already under way at the last rewind
        self._rewound_at_serial = self._sent_serial
        self._sent = answer.resume_after
        self.durable = min(self.durable, answer.resume_after)
        self._in_flight.clear()
        self._snapshot = None

    def lacks_entries(self, up_to: int) -> bool:
        return self._sent < up_to

    def pump(self, up_to: int, *, insist: bool) -> None:
        """Sends what the window has room for. With `insist`, sends an empty message rather than none."""
        log = self._context.log
        if self._snapshot is None and self._sent < log.first:
            self._in_flight.clear()
            self._snapshot, self._snapshot_offset = log.snapshot, 0
        if self._snapshot is not None:
            if self._snapshot_offset == 0 or self.answered_serial >= self._sent_serial:
                self._send_chunk(self._snapshot, self._context.tuning.batch_bytes)
            elif insist:
                self._send_chunk(self._snapshot, 0)
            return
        while self._sent < up_to and len(self._in_flight) < self._context.tuning.batches_in_flight:
            entries = log.batch(self._sent, up_to)
            self._send_append(self._sent, entries)
            self._sent += len(entries)
            self._in_flight.append(self._sent)
            insist = False
        if insist:
            self._send_append(self._sent, [])

    def _send_append(self, previous: int, entries: list[Entry]) -> None:
        log, commit = self._context.log, self._context.library.commit
        self.told_commit = min(commit, previous + len(entries))
        self._send(Append(next(self._serials), previous, log.at(previous).term, commit, entries))

    def _send_chunk(self, snapshot: Snapshot, size: int) -> None:
        offset, state = self._snapshot_offset, snapshot.state
        data = state[offset : offset + size]
        self._send(SnapshotChunk(next(self._serials), snapshot.point, len(state), offset, data))
        self._snapshot_offset += len(data)
        if self._snapshot_offset == len(state):
            self._snapshot, self._sent = None, snapshot.point.position
            self._in_flight.append(self._sent)

    def _send(self, message: Append | SnapshotChunk) -> None:
        self.sent_at, self._sent_serial = self._context.clock.now, message.serial
        self._context.send(self._peer, message)
