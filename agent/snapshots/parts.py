"""Sparse files as trees of chunks. Everything here blocks.

A root lists the digests of leaves. A leaf lists the number and the digest of each chunk in one stretch of the
file that is not all zeros. Both are chunks too, so a table costs a new snapshot only the leaves that changed.
"""

import errno
import itertools
import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

from agent.snapshots.headroom import Headroom
from agent.snapshots.manifest import Part
from agent.snapshots.packs import DIGEST_BYTES, Damaged, Packs, digest_of, write_at
from swarm.sealing import SecretsKey

DISK_CHUNK = 64 << 10

_ENTRY = struct.Struct(">I32s")
_LEAF_CHUNKS = 1024
_MAX_UNSETTLED = 1024


def _store_table(packs: Packs, entries: Iterable[tuple[int, bytes]]) -> bytes:
    stretches = itertools.groupby(entries, lambda entry: entry[0] // _LEAF_CHUNKS)
    leaves = (b"".join(_ENTRY.pack(*entry) for entry in stretch) for _, stretch in stretches)
    return packs.put(b"".join(map(packs.put, leaves)))


def leaves_of(packs: Packs, part: Part) -> list[bytes]:
    root = packs.get(part.root)
    leaves = [root[start : start + DIGEST_BYTES] for start in range(0, len(root), DIGEST_BYTES)]
    if len(root) % DIGEST_BYTES or len(set(leaves)) < len(leaves):
        raise Damaged("a table")
    return leaves


def entries_of(packs: Packs, part: Part, leaf: bytes) -> list[tuple[int, bytes]]:
    content = packs.get(leaf)
    if len(content) % _ENTRY.size or not 0 < len(content) <= _LEAF_CHUNKS * _ENTRY.size:
        raise Damaged("a table")
    entries = list(_ENTRY.iter_unpack(content))
    if max(entries)[0] * part.chunk_size >= part.size:
        raise Damaged("a table")
    return entries


def _table(packs: Packs, part: Part) -> Iterator[tuple[int, bytes]]:
    return itertools.chain.from_iterable(entries_of(packs, part, leaf) for leaf in leaves_of(packs, part))


def new_digests(packs: Packs, parts: Iterable[Part], seen: set[bytes]) -> Iterator[bytes]:
    """Those of the parts that are not in `seen`, to which it adds them. Each comes before what it lists."""

    def unseen(digests: Iterable[bytes]) -> list[bytes]:
        seen.update(fresh := [digest for digest in dict.fromkeys(digests) if digest not in seen])
        return fresh

    for part in parts:
        yield from unseen([part.root])
        for leaf in leaves_of(packs, part):
            yield from unseen([leaf])
            yield from unseen(digest for _, digest in entries_of(packs, part, leaf))


def read_part(packs: Packs, part: Part, key: SecretsKey | None) -> Iterator[tuple[int, bytes]]:
    """Each chunk that is not all zeros, with its offset."""
    for number, digest in _table(packs, part):
        content, offset = packs.get(digest), number * part.chunk_size
        if part.sealed:
            assert key
            content = key.open_sealed(content)
        if len(content) != min(part.chunk_size, part.size - offset):
            raise Damaged("a chunk's size")
        yield offset, content


def read_whole(packs: Packs, part: Part, key: SecretsKey | None) -> bytes:
    whole = bytearray(part.size)
    for offset, content in read_part(packs, part, key):
        whole[offset : offset + len(content)] = content
    return bytes(whole)


class PartWriter:
    """Takes writes in any order, each within one chunk."""

    def __init__(self, packs: Packs, size: int, chunk_size: int, key: SecretsKey | None) -> None:
        self._packs = packs
        self._size = size
        self._chunk_size = chunk_size
        self._key = key
        self._zeros = bytes(chunk_size)
        self._table: dict[int, bytes] = {}
        # Chunks that may well change again wait here, so that few versions of them are stored in vain.
        self._unsettled: dict[int, bytearray] = {}

    def write(self, offset: int, content: bytes) -> None:
        number, within = divmod(offset, self._chunk_size)
        chunk = self._unsettled.get(number)
        if chunk is None:
            if len(content) == self._chunk_size and number not in self._table:
                self._store(number, content)
                return
            if len(self._unsettled) >= _MAX_UNSETTLED:
                oldest = next(iter(self._unsettled))
                self._store(oldest, bytes(self._unsettled.pop(oldest)))
            chunk = self._unsettled[number] = bytearray(self._stored(number))
        chunk[within : within + len(content)] = content

    def _stored(self, number: int) -> bytes:
        if number not in self._table:
            return self._zeros[: self._size - number * self._chunk_size]
        content = self._packs.get(self._table[number])
        return self._key.open_sealed(content) if self._key else content

    def _store(self, number: int, content: bytes) -> None:
        if self._zeros.startswith(content):
            self._table.pop(number, None)
        else:
            self._table[number] = self._packs.put(
                self._key.seal_repeatably(content) if self._key else content
            )

    def finish(self) -> Part:
        for number, chunk in self._unsettled.items():
            self._store(number, bytes(chunk))
        root = _store_table(self._packs, sorted(self._table.items()))
        return Part(self._size, self._chunk_size, root, sealed=self._key is not None)


def store_whole(packs: Packs, content: bytes, key: SecretsKey | None) -> Part:
    writer = PartWriter(packs, len(content), DISK_CHUNK, key)
    for offset in range(0, len(content), DISK_CHUNK):
        writer.write(offset, content[offset : offset + DISK_CHUNK])
    return writer.finish()


def _chunks_of_file(packs: Packs, file: int, chunk_size: int) -> Iterator[tuple[int, bytes]]:
    """By number, those that are not all zeros. Holes cost nothing."""
    zeros, position = bytes(chunk_size), 0
    while True:
        packs.check_in()
        try:
            number = os.lseek(file, position, os.SEEK_DATA) // chunk_size
        except OSError as error:
            if error.errno == errno.ENXIO:  # nothing but a hole is left
                return
            raise
        if not zeros.startswith(content := os.pread(file, chunk_size, number * chunk_size)):
            yield number, content
        position = (number + 1) * chunk_size


def store_disk(packs: Packs, disk: int) -> Part:
    entries = ((number, packs.put(content)) for number, content in _chunks_of_file(packs, disk, DISK_CHUNK))
    return Part(os.fstat(disk).st_size, DISK_CHUNK, _store_table(packs, entries))


def is_same_disk(packs: Packs, part: Part, path: Path) -> bool:
    if not path.exists() or path.stat().st_size != part.size:
        return False
    with path.open("rb") as disk:
        chunks = _chunks_of_file(packs, disk.fileno(), part.chunk_size)
        entries = ((number, digest_of(content)) for number, content in chunks)
        return all(ours == theirs for ours, theirs in itertools.zip_longest(entries, _table(packs, part)))


def write_disk(packs: Packs, part: Part, path: Path) -> None:
    headroom = Headroom(path.parent)
    with path.open("wb") as disk:
        disk.truncate(part.size)
        for offset, content in read_part(packs, part, None):
            headroom.take(len(content))
            write_at(disk.fileno(), content, offset)
        os.fsync(disk.fileno())
