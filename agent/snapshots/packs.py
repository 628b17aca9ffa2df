"""Chunks by their BLAKE3 digest, in files that appear whole and never change. Everything here blocks.

A pack is chunks back to back, then the digest and the size of each, then their number.
"""

import contextlib
import errno
import itertools
import os
import struct
from collections.abc import Iterator, Set
from pathlib import Path

from blake3 import blake3

from agent.snapshots.headroom import Headroom
from swarm.errors import HostError
from swarm.host.files import sync_directory

DIGEST_BYTES = 32
MAX_CHUNK_BYTES = 8 << 20
SUFFIX = ".pack1"

_ENTRY, _COUNT = struct.Struct(">32sI"), struct.Struct(">Q")
_TOLERATED_WASTE = 0.1

_Place = tuple[int, int, int]  # a descriptor, an offset and a size


class Damaged(HostError):
    def __init__(self, what: str = "a part") -> None:
        super().__init__(
            f"the snapshot is damaged: {what} does not match its digest; use another, or import it again"
        )


class Interrupted(Exception):
    pass


def digest_of(content: bytes) -> bytes:
    return blake3(content).digest()


def _read(place: _Place) -> bytes:
    try:
        return os.pread(place[0], place[2], place[1])
    except OSError as error:
        if error.errno == errno.EIO:  # a bad sector is damage too
            return b""
        raise


def _contents(pack: int) -> dict[bytes, _Place]:
    """Nothing here is trusted: a chunk is hashed whenever it is taken on trust for the first time."""
    end = max(0, os.fstat(pack).st_size - _COUNT.size)
    size = int.from_bytes(_read((pack, end, _COUNT.size))) * _ENTRY.size
    entries = list(_ENTRY.iter_unpack(_read((pack, end - size, size)))) if size <= end else []
    offsets = itertools.accumulate((size for _, size in entries), initial=0)
    return {
        digest: (pack, offset, size)
        for (digest, size), offset in zip(entries, offsets, strict=False)
        if size <= MAX_CHUNK_BYTES
    }


class Packs:
    """Those that `directory` has now. Chunks that are added can be read at once, and last from `commit`."""

    def __init__(self, directory: Path) -> None:
        self.added_bytes = 0
        self.is_interrupted = False  # set by another thread, to end the work of this one
        self._directory = directory
        self._headroom = Headroom(directory)
        self._places: dict[bytes, _Place] = {}
        self._verified: set[bytes] = set()
        self._paths: dict[int, Path] = {}
        self._draft: int | None = None
        self._draft_entries = bytearray()
        self._draft_size = 0

    def load(self) -> None:
        for path in self._directory.glob(f"*{SUFFIX}"):
            self._paths[pack := os.open(path, os.O_RDONLY)] = path
            contents = _contents(pack)
            for digest in contents.keys() & self._places.keys():
                if self.has(digest):  # else this one was written to mend it
                    del contents[digest]
            self._places.update(contents)

    def close(self) -> None:
        for pack, path in self._paths.items():
            os.close(pack)
            if pack == self._draft:
                path.unlink(missing_ok=True)

    def check_in(self) -> None:
        if self.is_interrupted:
            raise Interrupted

    def get(self, digest: bytes) -> bytes:
        self.check_in()
        place = self._places.get(digest)
        content = _read(place) if place else b""
        if place is None or len(content) != place[2]:
            raise Damaged
        if digest not in self._verified:
            if digest_of(content) != digest:
                raise Damaged
            self._verified.add(digest)
        return content

    def has(self, digest: bytes) -> bool:
        """And intact."""
        if digest not in self._verified:
            with contextlib.suppress(Damaged):
                self.get(digest)
        return digest in self._verified

    def put(self, content: bytes) -> bytes:
        """A stored copy is compared first, so that a new snapshot never inherits damage."""
        self.check_in()
        digest = digest_of(content)
        if digest not in self._verified:
            if (place := self._places.get(digest)) is None or _read(place) != content:
                self._headroom.take(len(content))
                self._append(digest, content)
            self._verified.add(digest)
        return digest

    def _append(self, digest: bytes, content: bytes) -> None:
        if self._draft is None:
            path = self._directory / f"{os.urandom(8).hex()}.draft"
            self._draft = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
            self._paths[self._draft] = path
        write_at(self._draft, content, self._draft_size)
        self._places[digest] = self._draft, self._draft_size, len(content)
        self._draft_entries += _ENTRY.pack(digest, len(content))
        self._draft_size += len(content)
        self.added_bytes += len(content) + _ENTRY.size

    def commit(self) -> None:
        if (draft := self._draft) is None:
            return
        entries = bytes(self._draft_entries)
        write_at(draft, entries + _COUNT.pack(len(entries) // _ENTRY.size), self._draft_size)
        os.fsync(draft)
        self._paths[draft] = self._paths[draft].rename(self._paths[draft].with_suffix(SUFFIX))
        self._draft, self._draft_entries, self._draft_size = None, bytearray(), 0
        sync_directory(self._directory)

    def keep_only(self, needed: Set[bytes]) -> None:
        """Nobody else may be using the directory. Packs with the least to copy go first, to make room."""
        live: dict[int, list[bytes]] = {pack: [] for pack in self._paths}
        for digest, (pack, _, _) in self._places.items():
            if digest in needed:
                live[pack].append(digest)
        for pack, digests in sorted(live.items(), key=lambda item: len(item[1])):
            used = sum(self._places[digest][2] + _ENTRY.size for digest in digests) + _COUNT.size
            if not digests or used < os.fstat(pack).st_size * (1 - _TOLERATED_WASTE):
                for digest, content in self._as_stored(digests):
                    self._append(digest, content)
                self.commit()
                self._paths[pack].unlink()
                os.close(pack)  # only now is the room free
                del self._paths[pack]

    def _as_stored(self, digests: list[bytes]) -> Iterator[tuple[bytes, bytes]]:
        for digest in digests:
            self.check_in()
            yield digest, _read(self._places[digest])


def write_at(descriptor: int, content: bytes, offset: int) -> None:
    written = os.pwrite(descriptor, content, offset)
    while written < len(content):  # the next one says why it was short
        written += os.pwrite(descriptor, content[written:], offset + written)
