"""Takes the guest's memory out of QEMU's migration stream, and puts it back in. Everything here blocks.

Only the section named "ram" is understood. The devices' state, which follows it, stays as QEMU wrote it.
"""

import operator
import re
import socket
import struct
from collections.abc import Callable, Iterable

from swarm.errors import HostError

PAGE = 4096
_RUN_PAGES = 8
RUN = _RUN_PAGES * PAGE  # pages that arrive in order are handed on in aligned runs of this length
MAX_STATE_BYTES = 64 << 20

_MAGIC = b"QEVM\0\0\0\3"
_MAIN_BLOCK = b"microvm.ram"
_START, _PART, _END, _CONFIGURATION, _COMMAND, _FOOTER = 1, 2, 3, 7, 8, 0x7E
# A record begins with an address, whose low bits are these. The last is a hint for parallel connections.
_ZERO, _SIZES, _DATA, _LAST, _SAME_BLOCK, _FLUSH = 0x2, 0x4, 0x8, 0x10, 0x20, 0x200
_NEXT_PAGE = _DATA | _SAME_BLOCK
_WORD, _LENGTH = struct.Struct(">Q"), struct.Struct(">I")
_RECORD = _WORD.size + PAGE
_HEADS_OF_RUN = struct.Struct(">" + f"Q{PAGE}x" * _RUN_PAGES)
_PAGES_OF_RUN = operator.itemgetter(
    *(slice(n * _RECORD + _WORD.size, (n + 1) * _RECORD) for n in range(_RUN_PAGES))
)
_ZERO_RECORDS = re.compile(rb"(?:.{7}\x22\0)++", re.DOTALL)
_ZERO_RECORD = _WORD.size + 1
_ZERO_PAGE = bytes(PAGE)
_BUFFER = 1 << 20
_PIECES_PER_SEND = 128


class BrokenOff(HostError):
    """The stream ended early. Whatever ended it knows why."""


def _unexpected(what: str) -> HostError:
    return HostError(f"QEMU's saved state has {what}, which Ignite does not know; upgrade Ignite")


class _Reader:
    def __init__(self, source: socket.socket) -> None:
        self._source = source
        self.buffer = memoryview(bytearray(_BUFFER))
        self.start = self.end = 0

    def has(self, size: int) -> bool:
        """Waits for that many bytes."""
        if self.start + size > _BUFFER:
            rest = bytes(self.buffer[self.start : self.end])
            self.buffer[: len(rest)] = rest
            self.start, self.end = 0, len(rest)
        while self.end - self.start < size:
            if size > _BUFFER or not (received := self._source.recv_into(self.buffer[self.end :])):
                return False
            self.end += received
        return True

    def peek(self, size: int) -> bytes:
        if not self.has(size):
            raise BrokenOff("QEMU's saved state broke off")
        return bytes(self.buffer[self.start : self.start + size])

    def take(self, size: int) -> bytes:
        content = self.peek(size)
        self.start += size
        return content

    def counted(self, width: int = 1) -> bytes:
        """A length and that many bytes, both."""
        return self.take(width + int.from_bytes(self.peek(width)))

    def rest(self) -> bytes:
        content = bytearray()
        while self.has(1):
            content += self.take(self.end - self.start)
            if len(content) > MAX_STATE_BYTES:
                raise _unexpected(f"over {MAX_STATE_BYTES >> 20} MiB of devices")
        return bytes(content)


def _named(block: bytes) -> bytes:
    return bytes([len(block)]) + block


def _section(kind: int, section_id: bytes, records: bytes) -> bytes:
    return bytes([kind]) + section_id + records + _section_end(section_id)


def _section_end(section_id: bytes) -> bytes:
    return _WORD.pack(_LAST) + bytes([_FOOTER]) + section_id


class _Splitter:
    def __init__(self, source: socket.socket, size: int, write: Callable[[int, bytes], None]) -> None:
        self._reader = _Reader(source)
        self._size = size
        self._write = write
        self._block = b""
        self._written_to = 0  # from here on the memory is all zeros so far
        self._firmware: dict[tuple[bytes, int], bytes] = {}  # the latest record of each page

    def split(self) -> bytes:
        reader, head, commands = self._reader, self._head(), bytearray()
        section_id = head[-4:]
        while len(commands) < _BUFFER:
            kind = reader.take(1)[0]
            if kind == _COMMAND:
                commands += bytes([kind]) + reader.take(2) + reader.counted(2)
                continue
            if kind not in (_PART, _END) or reader.take(4) != section_id:
                break
            self._records()
            if reader.take(5) != head[-5:]:
                break
            if kind == _END:
                firmware = _section(_END, section_id, b"".join(self._firmware.values()))
                return _LENGTH.pack(len(head)) + head + commands + firmware + reader.rest()
        raise _unexpected("a section")

    def _head(self) -> bytes:
        """Up to the end of the list of blocks of memory."""
        reader = self._reader
        head = reader.take(len(_MAGIC) + 1)
        if head != _MAGIC + bytes([_CONFIGURATION]):
            raise _unexpected("a version")
        head += reader.counted(4)
        start = reader.take(1 + 4 + 4 + 4 + 4)  # its kind, id, name, instance and version
        sizes = reader.take(_WORD.size)
        if start[0] != _START or start[5:9] != _named(b"ram") or sizes[-1] != _SIZES:
            raise _unexpected("a beginning")
        head += start + sizes
        left = int.from_bytes(sizes) - _SIZES
        while left > 0 and len(head) < _BUFFER:
            block = reader.counted() + reader.take(_WORD.size)
            head += block
            left -= int.from_bytes(block[-_WORD.size :])
        self._records()
        reader.take(5)
        return head + _section_end(start[1:5])

    def _records(self) -> None:
        reader = self._reader
        while True:
            if self._block == _MAIN_BLOCK:
                self._take_runs()
            address, flags = divmod(int.from_bytes(reader.peek(_WORD.size)), PAGE)
            if (
                flags == _ZERO | _SAME_BLOCK
                and self._block == _MAIN_BLOCK
                and self._skip_zeros(address * PAGE)
            ):
                continue
            reader.start += _WORD.size
            if flags == _LAST:
                return
            if flags != _FLUSH:
                self._page(address * PAGE, flags)

    def _take_runs(self) -> None:
        """Nearly all pages come this way, so it is kept short."""
        reader, size = self._reader, _HEADS_OF_RUN.size
        while reader.end - reader.start >= size or (reader.peek(8)[7] == _NEXT_PAGE and reader.has(size)):
            if reader.buffer[reader.start + 7] != _NEXT_PAGE:
                return
            records = reader.buffer[reader.start : reader.start + size]
            heads = _HEADS_OF_RUN.unpack(records)
            end = heads[0] - _NEXT_PAGE + RUN
            if end % RUN or end > self._size or heads != tuple(range(heads[0], heads[0] + RUN, PAGE)):
                return
            reader.start += size
            self._written_to = max(self._written_to, end)
            self._write(end - RUN, b"".join(_PAGES_OF_RUN(records)))

    def _skip_zeros(self, address: int) -> bool:
        """Most of the first round is zeros that overwrite nothing."""
        reader = self._reader
        found = _ZERO_RECORDS.match(reader.buffer, reader.start, reader.end)
        if found is None or address < self._written_to:
            return False
        last = _WORD.unpack_from(reader.buffer, found.end() - _ZERO_RECORD)[0] // PAGE
        count = (found.end() - reader.start) // _ZERO_RECORD
        if last != address // PAGE + count - 1:  # the next round has begun among them
            return False
        reader.start = found.end()
        return True

    def _page(self, address: int, flags: int) -> None:
        reader, kind = self._reader, flags & ~_SAME_BLOCK
        if kind not in (_ZERO, _DATA):
            raise _unexpected(f"a page of kind {flags:#x}")
        if not flags & _SAME_BLOCK:
            self._block = reader.counted()[1:]
        content = reader.take(PAGE if kind == _DATA else 1)
        if self._block != _MAIN_BLOCK:
            self._firmware[self._block, address] = _WORD.pack(address | kind) + _named(self._block) + content
            if len(self._firmware) > MAX_STATE_BYTES // PAGE:
                raise _unexpected("a second block of memory")
        elif address >= self._size:
            raise _unexpected("a page beyond the memory")
        elif kind == _DATA:
            self._written_to = max(self._written_to, address + PAGE)
            self._write(address, content)
        elif address < self._written_to:
            self._write(address, _ZERO_PAGE)


def split_stream(source: socket.socket, memory_size: int, write: Callable[[int, bytes], None]) -> bytes:
    """Gives `write` each page or run with its address, a later one replacing an earlier. Returns the rest."""
    return _Splitter(source, memory_size, write).split()


def join_stream(sink: socket.socket, state: bytes, runs: Iterable[tuple[int, bytes]]) -> None:
    """`state` is what `split_stream` returned. Memory that `runs` leave out is zeros."""
    head_end = _LENGTH.size + int.from_bytes(state[: _LENGTH.size])
    section_id = state[head_end - 4 : head_end]
    # The first record names the block, and the others go on in it.
    opening = _WORD.pack(_ZERO) + _named(_MAIN_BLOCK) + b"\0"
    pieces: list[bytes | memoryview] = [state[_LENGTH.size : head_end], bytes([_PART]), section_id, opening]
    for address, run in runs:
        pages = memoryview(run)
        for offset in range(0, len(run), PAGE):
            pieces += _WORD.pack(address + offset | _NEXT_PAGE), pages[offset : offset + PAGE]
        if len(pieces) > _PIECES_PER_SEND:
            sink.sendall(b"".join(pieces))
            pieces.clear()
    sink.sendall(b"".join([*pieces, _section_end(section_id), state[head_end:]]))
