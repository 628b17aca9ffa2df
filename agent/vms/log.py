"""A VM's output on disk.

A cursor is a byte position counted from the VM's first record. Records are a function of what the guest
emitted, so a cursor means the same on every node that the VM visits. Files are named after the cursor
at which they begin, and end in the format's version.
"""

import asyncio
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from swarm.errors import Unavailable
from swarm.tasks import uninterrupted

FILE_BYTES = 8 << 20
FILES_KEPT = 4
STDOUT, STDERR, EXIT, BOOT = 1, 2, 3, 4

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


class VmLog:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._starts: list[int] = []
        self._last: Record | None = None
        self._grew = asyncio.Event()
        self._is_closed = self._is_recovered = False
        self._recovering = asyncio.Lock()
        self.end = 0
        self.is_complete = False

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

    async def append(self, records: bytes, cursor: int | None = None) -> None:
        """One writer at a time. `cursor` places records that are copied from another node's log."""
        await self.recover()
        try:
            await uninterrupted(asyncio.to_thread(self._append, records, cursor))
        finally:
            self._wake_readers()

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

    async def wait_beyond(self, cursor: int) -> None:
        while self.end <= cursor and not self.is_complete:
            self._check_open()
            await self._grew.wait()

    def complete(self) -> None:
        """The VM has ended."""
        self.is_complete = True
        self._wake_readers()

    def close(self) -> None:
        """This copy of the VM is going away."""
        self._is_closed = True
        self._wake_readers()

    def _check_open(self) -> None:
        if self._is_closed:
            raise Unavailable("the VM is no longer on this node")

    def _wake_readers(self) -> None:
        self._grew.set()
        self._grew = asyncio.Event()
