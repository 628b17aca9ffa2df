"""Turns a log's records, which begin and end anywhere, into what `logs` shows."""

import time
from collections.abc import Callable, Iterator

from agent.vms.log import Record

MAX_LINE_BYTES = 16 << 10  # as in Docker, a longer line is shown in parts


def timestamp(time_ns: int) -> bytes:
    seconds, fraction = divmod(time_ns, 10**9)
    return f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(seconds))}.{fraction:09}Z ".encode()


class Prefixer:
    """Starts each line with `prefix`, which is given the time at which the line began."""

    def __init__(self, prefix: Callable[[int], bytes]) -> None:
        self._prefix = prefix
        self._in_line: set[int] = set()

    def apply(self, record: Record) -> bytes:
        prefix, data = self._prefix(record.time_ns), record.data
        head = b"" if record.kind in self._in_line else prefix
        (self._in_line.discard if data.endswith(b"\n") else self._in_line.add)(record.kind)
        return head + data[:-1].replace(b"\n", b"\n" + prefix) + data[-1:]


class WholeLines:
    """Holds the start of a line back until its end comes, so that several logs can share one output."""

    def __init__(self) -> None:
        self._partial: dict[int, Record] = {}

    def feed(self, record: Record) -> Iterator[Record]:
        data = record.data
        if begun := self._partial.pop(record.kind, None):
            ending, newline, data = data.partition(b"\n")
            yield from self._split(begun, begun.data + ending + newline)
        yield from self._split(record, data)

    def _split(self, record: Record, data: bytes) -> Iterator[Record]:
        lines, newline, rest = data.rpartition(b"\n")
        if newline:
            yield record._replace(data=lines + newline)
        if len(rest) >= MAX_LINE_BYTES:
            yield record._replace(data=rest + b"\n")
        elif rest:
            self._partial[record.kind] = record._replace(data=rest)

    def finish(self) -> list[Record]:
        return [record._replace(data=record.data + b"\n") for record in self._partial.values()]
