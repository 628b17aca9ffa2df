"""One family's directory while it is in use, with a thread of its own for all the hashing and copying."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from agent.snapshots.manifest import Part, id_of
from agent.snapshots.packs import Damaged, Packs, digest_of
from agent.snapshots.parts import entries_of, leaves_of
from swarm.host.files import disk_errors, write_atomically
from swarm.tasks import uninterrupted

MANIFEST_SUFFIX = ".manifest"
BATCH = 64  # chunks that are asked for at a time

P = ParamSpec("P")
T = TypeVar("T")
Source = Callable[[list[bytes]], Awaitable[list[bytes]]]  # from digests to their chunks


async def _nowhere(_digests: list[bytes]) -> list[bytes]:
    raise Damaged


def _lacking(packs: Packs, digests: Iterable[bytes]) -> list[bytes]:
    return [digest for digest in dict.fromkeys(digests) if not packs.has(digest)]


def _take(packs: Packs, digests: list[bytes], chunks: list[bytes]) -> None:
    if list(map(digest_of, chunks)) != digests:
        raise Damaged
    for chunk in chunks:
        packs.put(chunk)


class Shelf:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.committed: set[str] = set()
        self._packs = Packs(directory)
        self._thread = ThreadPoolExecutor(1, "snapshots")

    @classmethod
    @contextlib.asynccontextmanager
    async def open(cls, directory: Path) -> AsyncIterator["Shelf"]:
        """What has not been committed by the end is dropped."""
        shelf = cls(directory)
        try:
            await shelf.run(Packs.load)
            yield shelf
        finally:
            await uninterrupted(shelf._close())

    async def _close(self) -> None:
        self._packs.is_interrupted = True
        closing = asyncio.wrap_future(self._thread.submit(self._packs.close))
        self._thread.shutdown(wait=False)
        await closing

    async def run(self, work: Callable[Concatenate[Packs, P], T], *args: P.args, **options: P.kwargs) -> T:
        """Cancelling it ends the work at its next chunk, and the shelf's use with it."""
        running = asyncio.wrap_future(self._thread.submit(work, self._packs, *args, **options))
        try:
            with disk_errors(self.directory):
                return await asyncio.shield(running)
        except asyncio.CancelledError:
            self._packs.is_interrupted = True
            await asyncio.gather(running, return_exceptions=True)
            raise

    @property
    def added_bytes(self) -> int:
        return self._packs.added_bytes

    def _manifest_path(self, snapshot_id: str) -> Path:
        return self.directory / f"{snapshot_id}{MANIFEST_SUFFIX}"

    async def manifest(self, snapshot_id: str) -> bytes:
        def read(_packs: Packs) -> bytes:
            with contextlib.suppress(FileNotFoundError):
                if id_of(encoded := self._manifest_path(snapshot_id).read_bytes()) == snapshot_id:
                    return encoded
            raise Damaged("its manifest")

        return await self.run(read)

    async def commit(self, manifest: bytes) -> None:
        """The manifest comes last, so one that is there has all its chunks."""

        def write(packs: Packs) -> None:
            packs.commit()
            write_atomically(self._manifest_path(id_of(manifest)), manifest)

        self.committed.add(id_of(manifest))
        await self.run(write)

    async def gather(self, parts: Iterable[Part], source: Source = _nowhere) -> None:
        """Verifies every chunk, and takes those that are missing or damaged from `source`.

        An empty shelf asks for them in the order of `new_digests`.
        """

        async def obtain(digests: Iterable[bytes]) -> None:
            lacking = await self.run(_lacking, digests)
            for start in range(0, len(lacking), BATCH):
                batch = lacking[start : start + BATCH]
                await self.run(_take, batch, await source(batch))

        for part in parts:
            await obtain([part.root])
            for leaf in await self.run(leaves_of, part):
                await obtain([leaf])
                await obtain(digest for _, digest in await self.run(entries_of, part, leaf))
