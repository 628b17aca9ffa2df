"""The log in memory, and how much of it the disk is known to hold."""

from swarm.raft.contract import Tuning
from swarm.raft.records import Entry, Kind, Membership, Point, Record, Snapshot


class Log:
    """`entries[0]` is an anchor: it is committed, and only its position and term count."""

    def __init__(self, stored: Record, tuning: Tuning) -> None:
        self._tuning = tuning
        self._start_from(stored.base)
        for entry in stored.entries:
            self.append(entry)
        self.vote = self._issued_vote = self._durable_vote = stored.vote
        # "Issued" is what the disk will hold once the write under way, if any, is done.
        self.durable = self._issued = self.last
        self.issued_commit = stored.commit
        self._issued_snapshot = self.snapshot

    def _start_from(self, snapshot: Snapshot) -> None:
        point = snapshot.point
        self.snapshot = snapshot
        self.entries = [Entry(b"", point.position, point.term)]
        self._memberships = [point]
        self._bytes_since_snapshot = 0

    @property
    def first(self) -> int:
        return self.entries[0].position

    @property
    def last(self) -> int:
        return self.entries[-1].position

    @property
    def last_term(self) -> int:
        return self.entries[-1].term

    @property
    def membership(self) -> Membership:
        """A membership is in force from the moment that it is in the log, committed or not."""
        return self._memberships[-1].membership

    @property
    def membership_position(self) -> int:
        return self._memberships[-1].position

    def at(self, position: int) -> Entry:
        return self.entries[position - self.entries[0].position]

    def term_at(self, position: int) -> int | None:
        return self.at(position).term if self.first <= position <= self.last else None

    def point_at(self, position: int) -> Point:
        in_force = next(point for point in reversed(self._memberships) if point.position <= position)
        return Point(position, self.at(position).term, in_force.membership)

    def batch(self, after: int, up_to: int) -> list[Entry]:
        start = after + 1 - self.first
        entries = self.entries[start : start + min(up_to - after, self._tuning.batch_entries)]
        size = 0
        for count, entry in enumerate(entries, 1):
            size += len(entry.data)
            if size >= self._tuning.batch_bytes:
                return entries[:count]
        return entries

    def append(self, entry: Entry) -> None:
        assert entry.position == self.last + 1
        self.entries.append(entry)
        self._bytes_since_snapshot += len(entry.data)
        if entry.data[0] == Kind.MEMBERSHIP:
            self._memberships.append(Point(entry.position, entry.term, Membership.from_data(entry.data)))

    def append_data(self, data: bytes) -> None:
        self.append(Entry(data, self.last + 1, self.vote.term))

    def overwrite(self, entry: Entry) -> None:
        """Replaces the entry at this position, and drops all after it."""
        del self.entries[entry.position - self.first :]
        self._memberships = [point for point in self._memberships if point.position < entry.position]
        self._distrust_disk_after(entry.position - 1)
        self.append(entry)

    def install(self, snapshot: Snapshot, commit: int) -> None:
        """Replaces a log that agrees with the leader's only up to `commit`."""
        self._start_from(snapshot)
        self._distrust_disk_after(commit)

    def _distrust_disk_after(self, position: int) -> None:
        self.durable = min(self.durable, position)
        self._issued = min(self._issued, position)

    def wants_snapshot(self, applied: int) -> bool:
        count = applied - self.snapshot.point.position
        return count >= self._tuning.snapshot_after_entries or (
            count > 0 and self._bytes_since_snapshot >= self._tuning.snapshot_after_bytes
        )

    def compact(self, snapshot: Snapshot) -> None:
        position = snapshot.point.position
        if position <= self.snapshot.point.position:
            return  # the leader sent a later one while this one was being made
        self.snapshot = snapshot
        self._memberships = [snapshot.point, *(p for p in self._memberships if p.position > position)]
        anchor = position - self.first
        self._bytes_since_snapshot = sum(len(entry.data) for entry in self.entries[anchor + 1 :])
        lowest, room = max(0, anchor - self._tuning.kept_entries), self._tuning.kept_bytes
        while anchor > lowest and (room := room - len(self.entries[anchor].data)) >= 0:
            anchor -= 1
        del self.entries[:anchor]

    @property
    def vote_is_durable(self) -> bool:
        return self.vote is self._durable_vote

    @property
    def needs_write(self) -> bool:
        return (
            self._issued < self.last
            or self.vote is not self._issued_vote
            or self.snapshot is not self._issued_snapshot
        )

    def begin_write(self, commit: int) -> Record:
        """All that has changed since the previous write."""
        snapshot = None if self.snapshot is self._issued_snapshot else self.snapshot
        after = self._issued if snapshot is None else snapshot.point.position
        self._issued, self.issued_commit = self.last, commit
        self._issued_vote, self._issued_snapshot = self.vote, self.snapshot
        return Record(self.vote, commit, self.entries[after + 1 - self.first :], snapshot)

    def finish_write(self) -> None:
        self.durable, self._durable_vote = self._issued, self._issued_vote
