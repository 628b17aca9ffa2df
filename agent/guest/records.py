"""A process's output: one stream of records, in which any byte has a fixed offset."""

import struct

import msgspec

_HEADER = struct.Struct("<BqI")
_STDOUT, _STDERR, _EXIT = 1, 2, 3
_MAX_RECORD = 64 << 10


class Output(msgspec.Struct, frozen=True):
    """`end` is the offset just after this record: where to read on from, and what to acknowledge."""

    stream: int
    time_ns: int
    data: bytes
    end: int


class Exit(msgspec.Struct, frozen=True):
    code: int
    end: int


class RecordDecoder:
    def __init__(self, offset: int) -> None:
        self.next_offset = offset
        self._partial = b""

    def feed(self, offset: int, chunk: bytes) -> list[Output | Exit]:
        """Raises ValueError if these are not records. Nothing follows an Exit."""
        if not chunk:
            raise ValueError("an empty piece of output")
        # The guest moves the offset past acknowledged records, or back to the exit record.
        data = self._partial + chunk if offset == self.next_offset else chunk
        self.next_offset = offset + len(chunk)
        if self.next_offset >= 1 << 63:
            raise ValueError(f"output at offset {offset}")
        base = self.next_offset - len(data)
        records: list[Output | Exit] = []
        position = 0
        while position + _HEADER.size <= len(data):
            kind, time_ns, size = _HEADER.unpack_from(data, position)
            if size > _MAX_RECORD:
                raise ValueError(f"an output record of {size} bytes")
            end = position + _HEADER.size + size
            if end > len(data):
                break
            content, position = data[end - size : end], end
            if kind == _EXIT:
                records.append(Exit(int.from_bytes(content[:1], "little"), base + end))
                break
            if kind in (_STDOUT, _STDERR):
                records.append(Output(kind, time_ns, content, base + end))
        self._partial = data[position:]
        return records
