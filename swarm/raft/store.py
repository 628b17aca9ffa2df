"""A node's state on disk: one file of checksummed records. Every call here blocks.

A record with a snapshot starts a new file, which replaces the old one atomically, so there is no moment
between saving a snapshot and trimming the log. Other records are appended with one synchronous write.
"""

import contextlib
import fcntl
import os
import secrets
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import msgspec

from swarm.errors import Conflict, HostError
from swarm.host.files import sync_directory, write_atomically
from swarm.raft.contract import KIB, DamagedStore, StateMachine
from swarm.raft.records import Kind, Point, Record, Snapshot, Vote, blank_state, found_cluster, unpack

FILE_NAME = "log"
_MAGIC = b"IGNRAFT\n"
_FORMAT = 1
_PREAMBLE = struct.Struct(">8sI")  # magic, format
_HEADER = struct.Struct(">8sII")  # the file's marker, the body's length, the CRC-32 of marker and body
# Zeros are written ahead of the records. A write into them changes no metadata, which makes it
# faster; and a file that lacks them has been cut short, which no crash does.
_RESERVE = 256 * KIB


def _frame(marker: bytes, record: Record) -> bytes:
    body = msgspec.msgpack.encode(record)
    return _HEADER.pack(marker, len(body), zlib.crc32(body, zlib.crc32(marker))) + body


def encode_file(state: Record) -> bytes:
    # The marker is random so that no command can contain it.
    return _PREAMBLE.pack(_MAGIC, _FORMAT) + _frame(os.urandom(8), state) + bytes(_RESERVE)


def _marker(content: bytes) -> bytes:
    return content[_PREAMBLE.size : _PREAMBLE.size + 8]


def decode_file(content: bytes) -> tuple[Record, int]:
    """Returns the state and the offset at which its records end. Raises ValueError for damage."""
    if len(content) < _PREAMBLE.size or not content.startswith(_MAGIC):
        raise ValueError("it is not a Raft log")
    if (found := _PREAMBLE.unpack_from(content)[1]) != _FORMAT:
        raise HostError(f"the Raft log has format {found}, and this release reads {_FORMAT}; upgrade Ignite")
    state: Record | None = None
    marker, offset = _marker(content), _PREAMBLE.size
    while True:
        if offset + _HEADER.size > len(content):
            raise ValueError("it has been cut short")
        found_marker, length, checksum = _HEADER.unpack_from(content, offset)
        if found_marker != marker:
            break
        end = offset + _HEADER.size + length
        if end > len(content):
            raise ValueError("it has been cut short")
        body = memoryview(content)[offset + _HEADER.size : end]
        if not length or zlib.crc32(body, zlib.crc32(marker)) != checksum:
            break
        try:
            record = msgspec.msgpack.decode(body, type=Record)
        except msgspec.DecodeError as error:
            raise ValueError(f"the record at byte {offset} is malformed: {error}") from None
        if (state is None) != (record.snapshot is not None):
            raise ValueError(f"the record at byte {offset} is out of place")
        if state is None:
            state = record
        else:
            state.amend(record)
        offset = end
    # Writes are made one at a time, so only the last can be torn, and it was never acknowledged.
    if state is None or content.find(marker, offset + 1) >= 0:
        raise ValueError(f"the record at byte {offset} fails its checksum")
    return state, offset


def _decode_stored(path: Path, content: bytes) -> tuple[Record, int]:
    try:
        return decode_file(content)
    except ValueError as error:
        raise DamagedStore(f"{path} is damaged: {error}") from None


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise HostError(f"cannot use {path}: {error.strerror}; free some space, or mend the disk") from error


def _new_cluster_id() -> int:
    return 1 + secrets.randbits(61)


class Store:
    def __init__(self, directory: Path) -> None:
        self._path = directory / FILE_NAME
        self._file: int | None = None
        self._marker = b""
        self._end = self._size = 0
        with _explained(directory):
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            sync_directory(directory.parent)
            self._lock = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise Conflict(f"{directory} is in use; stop the agent that uses it") from None

    def load(self, founder: str | None) -> Record:
        """Reads the state. A new store starts blank, or as the cluster of `founder` alone."""
        with _explained(self._path):
            for draft in self._path.parent.glob(f".{FILE_NAME}.*.draft"):
                draft.unlink()
            if not self._path.exists():
                state = blank_state()
                if founder is not None:
                    state = found_cluster(state, founder, _new_cluster_id())
                self.write(state)
                return state
            content = self._path.read_bytes()
            state, end = _decode_stored(self._path, content)
            file = self._attach(content, end)
            if torn := len(content[end:].rstrip(b"\0")):
                _write_all(file, bytes(torn), end)
            # If only the process died, what was just read may not have reached the disk yet.
            os.fsync(file)
            os.fsync(self._lock)
            return state

    def write(self, record: Record) -> None:
        """Returns once the record is durable. After a failure the store must not be written again."""
        with _explained(self._path):
            if record.snapshot is not None:
                content = encode_file(record)
                write_atomically(self._path, content)
                self._attach(content, len(content) - _RESERVE)
                return
            assert self._file is not None
            frame = _frame(self._marker, record)
            end = self._end + len(frame)
            if end + _HEADER.size > self._size:
                _write_all(self._file, bytes(end + _RESERVE - self._size), self._size)
                self._size = end + _RESERVE
            _write_all(self._file, frame, self._end)
            self._end = end

    def _attach(self, content: bytes, end: int) -> int:
        # O_DSYNC saves a second system call, after which this thread would queue for the GIL again.
        previous, self._file = self._file, os.open(self._path, os.O_WRONLY | os.O_DSYNC)
        if previous is not None:
            os.close(previous)
        self._marker, self._end, self._size = _marker(content), end, len(content)
        return self._file

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
        os.close(self._lock)


def _write_all(file: int, data: bytes, offset: int) -> None:
    written = 0
    while written < len(data):
        written += os.pwrite(file, memoryview(data)[written:], offset + written)


def replay_whole_log(directory: Path, machine: StateMachine) -> None:
    """Applies every entry, committed or not: the lost majority may have acknowledged any of them."""
    path = directory / FILE_NAME
    with _explained(path):
        state, _ = _decode_stored(path, path.read_bytes())
    if state.base.state:
        machine.restore(state.base.state)
    for entry in state.entries:
        kind, _, payload = unpack(entry.data)
        if kind == Kind.COMMAND:
            machine.apply(payload)


def found_from_snapshot(directory: Path, node_id: str, snapshot: bytes) -> None:
    """Makes the store of a new cluster that starts from this state, with one voter.

    Members of any other cluster are refused until they join with a blank store.
    """
    start = Record(Vote(term=1), 1, [], Snapshot(Point(position=1, term=1), snapshot))
    with contextlib.closing(Store(directory)) as store:
        store.write(found_cluster(start, node_id, _new_cluster_id()))


def has_log(directory: Path) -> bool:
    return (directory / FILE_NAME).exists()
