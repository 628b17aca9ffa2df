"""The file that `ign export` writes: a snapshot, with the files and images that its VM needs.

After MAGIC come frames, each a 32-bit length and that many bytes: the manifest, the label, each secret and
config in the order of the spec, the chunks in the order of `new_digests`, and for each image an OCI archive
that ends in an empty frame. Last is the SHA-256 of all before it. So it has no room for anything else.
"""

import asyncio
import hashlib
import itertools
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterable, Sequence

from agent.snapshots.depot import Opened
from agent.snapshots.packs import MAX_CHUNK_BYTES, Packs
from agent.snapshots.parts import new_digests
from agent.snapshots.shelf import BATCH
from swarm.errors import InvalidInput

MEDIA_TYPE = "application/vnd.ignite.snapshot"
_NAME, _VERSION = b"IGNITE SNAPSHOT\n", b"\x01"
MAGIC = _NAME + _VERSION
_LENGTH_BYTES = 4
_IMAGE_FRAME = 1 << 20


def _framed(contents: Iterable[bytes]) -> bytes:
    return b"".join(len(content).to_bytes(_LENGTH_BYTES) + content for content in contents)


async def _frames(
    opened: Opened, label: str, files: list[bytes], images: Sequence[AsyncIterable[bytes]]
) -> AsyncIterator[bytes]:
    digests: Iterable[bytes] | None = None

    def next_batch(packs: Packs) -> bytes:
        nonlocal digests
        parts = (part for _, part in sorted(opened.manifest.parts.items()))
        digests = digests or new_digests(packs, parts, set())
        return _framed(map(packs.get, itertools.islice(digests, BATCH)))

    yield MAGIC + _framed([opened.encoded, label.encode(), *files])
    while batch := await opened.shelf.run(next_batch):
        yield batch
    for image in images:
        async for part in image:
            yield _framed(part[start : start + _IMAGE_FRAME] for start in range(0, len(part), _IMAGE_FRAME))
        yield _framed([b""])


async def write_archive(
    opened: Opened, label: str, files: list[bytes], images: Sequence[AsyncIterable[bytes]]
) -> AsyncIterator[bytes]:
    hasher = hashlib.sha256()
    async for frames in _frames(opened, label, files, images):
        await asyncio.to_thread(hasher.update, frames)
        yield frames
    yield hasher.digest()


def damaged(what: str) -> InvalidInput:
    return InvalidInput(f"the archive is damaged: {what}; export or copy it again")


class ArchiveReader:
    """Of an untrusted archive. `read_exactly` is a stream's."""

    def __init__(self, read_exactly: Callable[[int], Awaitable[bytes]]) -> None:
        self._read_exactly = read_exactly
        self._hasher = hashlib.sha256()

    async def _take(self, size: int) -> bytes:
        try:
            content = await self._read_exactly(size)
        except asyncio.IncompleteReadError:
            raise InvalidInput("the archive is truncated; export or copy it again") from None
        self._hasher.update(content)
        return content

    async def begin(self) -> None:
        magic = await self._take(len(MAGIC))
        if not magic.startswith(_NAME):
            raise InvalidInput("that is not a snapshot; `ign export` writes one, and `ign load` takes images")
        if magic != MAGIC:
            raise InvalidInput(f"the archive has format version {magic[-1]}; upgrade Ignite to import it")

    async def frame(self, most: int = MAX_CHUNK_BYTES) -> bytes:
        if (size := int.from_bytes(await self._take(_LENGTH_BYTES))) > most:
            raise damaged(f"it has a part of {size} bytes")
        return await self._take(size)

    async def chunks(self, digests: list[bytes]) -> list[bytes]:
        """Only a root is ever large, and that comes alone."""
        return [await self.frame(MAX_CHUNK_BYTES // len(digests)) for _ in digests]

    async def image(self) -> AsyncIterator[bytes]:
        while part := await self.frame(_IMAGE_FRAME):
            yield part

    async def end(self) -> None:
        expected = self._hasher.digest()
        if await self._take(len(expected)) != expected:
            raise damaged("its checksum is wrong")
        try:
            await self._read_exactly(1)
        except asyncio.IncompleteReadError:
            return
        raise damaged("it goes on after its end")
