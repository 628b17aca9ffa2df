"""A VM's output on disk.

A cursor is a byte position counted from the VM's first record. Records are a function of what the guest
emitted, so a cursor means the same on every node that the VM visits. Files are named after the cursor
at which they begin, and end in the format's version.
"""

import asyncio
import contextlib
import os
import struct
import time
import zlib
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from swarm.errors import Unavailable
from swarm.tasks import Beacon, uninterrupted

FILE_BYTES = 8 << 20
FILES_KEPT = 4
# A reader that must lose nothing holds the writer back. It is not connected at the start of a run, nor just
# after a restart or a move, so for this many seconds the log then grows by two files at most.
READER_GRACE = 5
STDOUT, STDERR, EXIT, BOOT, RESTORE = 1, 2, 3, 4, 5

_SUFFIX = ".log1"
_READ_BYTES = 512 << 10  # more than any one record
_CHECKSUM = struct.Struct(">I")
_HEADER = struct.Struct(">BqQI")  # kind, time, the guest's offset after the record, length


class Record(NamedTuple):
    kind: int
    time_ns: int
    guest_offset: int
    data: bytes  # for EXIT, the code in decimal


def encode(records: Iterable[Record]) -> bytes:
    bodies = (_HEADER.pack(r.kind, r.time_ns, r.guest_offset, len(r.data)) + r.data for r in records)
    return b"".join(_CHECKSUM.pack(zlib.crc32(body)) + body for body in bodies)


def _scan(content: bytes) -> Iterator[tuple[Record, int]]:
    """Each record with its end, up to the first that is cut short or damaged."""
    position = 0
    while (data_at := position + _CHECKSUM.size + _HEADER.size) <= len(content):
        body_at = position + _CHECKSUM.size
        kind, time_ns, guest_offset, length = _HEADER.unpack_from(content, body_at)
        end = data_at + length
        if end > len(content) or _CHECKSUM.unpack_from(content, position)[0] != zlib.crc32(
            content[body_at:end]
        ):
            return
        yield Record(kind, time_ns, guest_offset, content[data_at:end]), end
        position = end


def decode(content: bytes) -> list[Record]:
    return [record for record, _ in _scan(content)]


def _last(content: bytes) -> tuple[Record | None, int]:
    last: tuple[Record | None, int] = (None, 0)
    for last in _scan(content):  # noqa: B007
        pass
    return last


def _after_line_end(data: bytes, count: int) -> int:
    """The position after the newline that is `count` from the back."""
    return len(data.rsplit(b"\n", count)[0]) + 1


@dataclass
class _Run:
    end: int | None = None


class VmLog:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._starts: list[int] = []
        self._last: Record | None = None
        self._grew = Beacon()
        self._followers = 0
        self._holds: dict[object, int] = {}
        self._hold_moved = Beacon()
        self._grace_until, self._grace_from = 0.0, 0
        self._run = _Run()
        self._is_closed = self._is_recovered = False
        self._recovering = asyncio.Lock()
        self.end = 0

    @property
    def is_complete(self) -> bool:
        return self._run.end is not None

    @property
    def readers(self) -> int:
        return self._followers + len(self._holds)

    @property
    def guest_offset(self) -> int:
        """How much of the present boot's output is here."""
        return self._last.guest_offset if self._last else 0

    @property
    def exit_code(self) -> int | None:
        return int(self._last.data) if self._last and self._last.kind == EXIT else None

    def _path(self, start: int) -> Path:
        return self._directory / f"{start:020}{_SUFFIX}"

    async def recover(self) -> None:
        """Finds where the log ends, and cuts off a record that a crash left half written."""
        async with self._recovering:
            if not self._is_recovered:
                await uninterrupted(asyncio.to_thread(self._recover))
                self._expect_reader()

    def _recover(self) -> None:
        starts = sorted(int(path.stem) for path in self._directory.glob(f"*{_SUFFIX}"))
        while starts:
            path = self._path(starts[-1])
            self._last, size = _last(path.read_bytes())
            if size:
                os.truncate(path, size)
                self.end = starts[-1] + size
                break
            path.unlink()
            starts.pop()
        self._starts = starts
        self._is_recovered = True

    async def begin_run(self) -> None:
        await self.recover()
        if self.exit_code is not None:
            self.complete()
        await self.append(encode([Record(BOOT, time.time_ns(), 0, b"")]), self.end)
        if self.is_complete:
            self._run = _Run()

    async def resume_at(self, guest_offset: int) -> None:
        """The guest has gone back in time. The log keeps what it has, and goes on from there."""
        await self.append(encode([Record(RESTORE, time.time_ns(), guest_offset, b"")]), self.end)

    async def append(self, records: bytes, cursor: int | None = None) -> None:
        """One writer at a time. `cursor` places records that are copied from another node's log.

        Other records wait for the holds to catch up.
        """
        await self.recover()
        if cursor is None:
            await self._await_holds()
        try:
            await uninterrupted(asyncio.to_thread(self._append, records, cursor))
        finally:
            self._grew.flash()
        if cursor is not None:
            self._expect_reader()

    def _expect_reader(self) -> None:
        self._grace_until = asyncio.get_running_loop().time() + READER_GRACE
        self._grace_from = self.end

    async def _await_holds(self) -> None:
        while self._holds and self.end - min(self._holds.values()) > FILE_BYTES // 2:
            await self._hold_moved.wait()
        if not self._holds and self.end - self._grace_from > 2 * FILE_BYTES:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(self._grace_until):
                    await self._hold_moved.wait()
                await self._await_holds()

    @contextlib.contextmanager
    def hold(self, cursor: int) -> Iterator[Callable[[int], None]]:
        """Keeps the writer from rotating `cursor` away. Yields a function that moves the hold on."""
        key = object()

        def move(cursor: int) -> None:
            self._holds[key] = cursor
            self._hold_moved.flash()

        move(cursor)
        try:
            yield move
        finally:
            del self._holds[key]
            self._expect_reader()
            self._hold_moved.flash()

    def _append(self, records: bytes, cursor: int | None) -> None:
        cursor = self.end if cursor is None else cursor
        starts = self._starts
        if not starts or cursor != self.end or self.end - starts[-1] >= FILE_BYTES:
            starts = [*starts, cursor]
        with os.fdopen(os.open(self._path(starts[-1]), os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            file.seek(cursor - starts[-1])  # over whatever a failed write left
            file.write(records)
        self._starts = starts[-FILES_KEPT:]
        self._last, self.end = _last(records)[0], cursor + len(records)
        for start in starts[:-FILES_KEPT]:
            self._path(start).unlink()

    async def read(self, cursor: int) -> tuple[int, bytes]:
        """Whole records, and the cursor of the first: later than asked if some have been rotated away."""
        self._check_open()
        return await asyncio.to_thread(self._read, cursor) if cursor < self.end else (cursor, b"")

    def _read(self, cursor: int) -> tuple[int, bytes]:
        end, starts = self.end, self._starts
        for start, limit in zip(starts, [*starts[1:], end], strict=True):
            if cursor >= limit:
                continue
            cursor = max(cursor, start)
            try:
                with self._path(start).open("rb") as file:
                    content = os.pread(file.fileno(), min(_READ_BYTES, limit - cursor), cursor - start)
            except FileNotFoundError:
                continue
            if size := _last(content)[1]:
                return cursor, content[:size]
        return max(cursor, end), b""

    async def find_tail(self, lines: int) -> tuple[int, int]:
        """The cursor of the record in which the last lines begin, and how much of its data precedes them."""
        await self.recover()
        return await asyncio.to_thread(self._find_tail, lines) if lines else (self.end, 0)

    def _find_tail(self, lines: int) -> tuple[int, int]:
        wanted, is_newest = lines + 1, True
        for cursor, record in self._backwards():
            if record.kind in (STDOUT, STDERR):
                if is_newest and not record.data.endswith(b"\n"):
                    wanted -= 1
                is_newest = False
                if (found := record.data.count(b"\n")) >= wanted:
                    return cursor, _after_line_end(record.data, wanted)
                wanted -= found
        return 0, 0

    async def find_run(self) -> int:
        """Where the latest run begins."""
        await self.recover()
        boots = (cursor for cursor, record in self._backwards() if record.kind == BOOT)
        return await asyncio.to_thread(lambda: next(boots, 0))

    def _backwards(self) -> Iterator[tuple[int, Record]]:
        for start in reversed(self._starts):
            try:
                content = self._path(start).read_bytes()
            except FileNotFoundError:
                return
            for record, end in reversed(list(_scan(content))):
                yield start + end - len(record.data) - _HEADER.size - _CHECKSUM.size, record

    async def follow(self, cursor: int) -> AsyncGenerator[tuple[int, bytes], None]:
        """Yields what `read` gives, to the end of the present run."""
        run = self._run
        self._followers += 1
        try:
            while run.end is None or cursor < run.end:
                grown = self._grew.next_flash()
                cursor, records = await self.read(cursor)
                if run.end is not None:
                    records = records[: max(0, run.end - cursor)]
                if records:
                    yield cursor, records
                    cursor += len(records)
                elif run.end is None:
                    await grown.wait()
        finally:
            self._followers -= 1

    def complete(self) -> None:
        """The run has ended."""
        if self._run.end is None:
            self._run.end = self.end
        self._grew.flash()

    def close(self) -> None:
        """This copy of the VM is going away."""
        self._is_closed = True
        self._grew.flash()

    def _check_open(self) -> None:
        if self._is_closed:
            raise Unavailable("the VM is no longer on this node")
