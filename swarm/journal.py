"""The latest changes to the state's records, for those who must not read all of it after each one."""

import contextlib
import itertools
from collections import deque
from collections.abc import Iterator, Mapping
from typing import TypeVar

import msgspec

CHANGES_KEPT = 8192

R = TypeVar("R")


class Change(msgspec.Struct, frozen=True, gc=False):
    table: str
    key: str
    before: object  # None if the record is new
    after: object  # None if it was removed
    time: float
    reason: str  # the leader's, if it decided on the command


class Journal:
    """It is this node's own, and in no snapshot."""

    def __init__(self) -> None:
        self.position = 0
        self._changes: deque[Change] = deque(maxlen=CHANGES_KEPT)
        self._apart: list[Change] | None = None
        self._time, self._reason = 0.0, ""

    def begin(self, time: float, reason: str) -> None:
        self._time, self._reason = time, reason

    def add(self, table: str, key: str, before: object, after: object) -> None:
        self.extend([Change(table, key, before, after, self._time, self._reason)])

    def extend(self, changes: list[Change]) -> None:
        if self._apart is None:
            self._changes.extend(changes)
            self.position += len(changes)
        else:
            self._apart.extend(changes)

    @contextlib.contextmanager
    def apart(self) -> Iterator[list[Change]]:
        """Meanwhile, changes go into the list and not into the journal."""
        outer, self._apart = self._apart, []
        try:
            yield self._apart
        finally:
            self._apart = outer

    @property
    def earliest(self) -> int:
        return self.position - len(self._changes)

    def since(self, position: int) -> list[Change] | None:
        """Oldest first. None if some have been forgotten."""
        if position < self.earliest:
            return None
        return list(itertools.islice(reversed(self._changes), self.position - position))[::-1]


class Table(Mapping[str, R]):
    """Records by key, every change to which goes into the journal."""

    def __init__(self, name: str, journal: Journal, records: dict[str, R]) -> None:
        self._name = name
        self._journal = journal
        self._records = records
        # The dictionary's own methods are many times faster than those that Mapping derives.
        vars(self).update(get=records.get, keys=records.keys, values=records.values, items=records.items)

    def __getitem__(self, key: str) -> R:
        return self._records[key]

    def __contains__(self, key: object) -> bool:
        return key in self._records

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __setitem__(self, key: str, record: R) -> None:
        self._journal.add(self._name, key, self._records.get(key), record)
        self._records[key] = record

    def __delitem__(self, key: str) -> None:
        self._journal.add(self._name, key, self._records.pop(key), None)

    def copy(self) -> dict[str, R]:
        return self._records.copy()
