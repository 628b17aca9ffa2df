"""Blobs on this node's disk, named by their SHA-256. A blob is there whole and verified, or not at all."""

import asyncio
import contextlib
import errno
import os
import shutil
import sys
import tempfile
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Iterator,
    Mapping,
)
from contextvars import ContextVar
from pathlib import Path

from agent.images.hashing import hash_file, write_stream
from swarm.errors import UNCERTAIN, IgniteError, InvalidInput
from swarm.host.files import disk_errors, sync_directory
from swarm.images import Blob
from swarm.references import is_digest
from swarm.tasks import uninterrupted

_READ_BYTES = 512 << 10

_UNCERTAIN_HOLD_SECONDS = 60

_Fingerprint = tuple[int, int, int, int]
_open_holds: ContextVar[tuple[set[str], ...]] = ContextVar("holds", default=())


class DamagedBlob(IgniteError):
    """The bytes are not the ones that the digest names."""


class BlobStore:
    def __init__(self, root: Path) -> None:
        root = root.absolute()
        self._blobs = root / "sha256"
        self._unfinished = root / "unfinished"
        self._verified: dict[str, _Fingerprint] = {}
        self._holds: dict[object, set[str]] = {}
        self._sweeping = asyncio.Lock()
        self.may_hold_garbage = True
        with disk_errors(root):
            for directory in (root, self._blobs, self._unfinished):
                directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            sync_directory(root)
            sync_directory(root.parent)

    def path(self, digest: str) -> Path:
        if not is_digest(digest):
            raise InvalidInput(f"{digest[:100]!r} is not a digest: write sha256: and 64 lowercase hex digits")
        return self._blobs / digest.removeprefix("sha256:")

    def has(self, digest: str) -> bool:
        return self.path(digest).is_file()

    async def receive(self, blob: Blob, chunks: AsyncIterable[bytes]) -> None:
        async with self.workspace() as workspace:
            await self.adopt({blob.digest: await self.stage(workspace, blob, chunks)})

    async def stage(self, workspace: Path, blob: Blob, chunks: AsyncIterable[bytes]) -> Path:
        """Writes and checks a file for `adopt`."""
        draft = workspace / self.path(blob.digest).name
        received = await write_stream(draft, chunks, limit=blob.size)
        if received is None:
            raise DamagedBlob(f"{blob.digest} arrived with more than its {blob.size} bytes; fetch it again")
        if received != blob:
            raise DamagedBlob(
                f"{blob.digest} ({blob.size} bytes) arrived as {received.digest} "
                f"({received.size} bytes); fetch it again"
            )
        return draft

    async def add(self, chunks: AsyncIterable[bytes]) -> Blob:
        """Stores bytes that were made on this node. The caller bounds them."""
        async with self.workspace() as workspace:
            blob = await write_stream(workspace / "blob", chunks, limit=sys.maxsize)
            assert blob is not None
            await self.adopt({blob.digest: workspace / "blob"})
        return blob

    async def add_document(self, content: bytes) -> Blob:
        async def whole() -> AsyncIterator[bytes]:
            yield content

        return await self.add(whole())

    async def document(self, digest: str) -> bytes:
        with disk_errors(self._blobs):
            return await asyncio.to_thread(self.path(digest).read_bytes)

    async def read(self, digest: str) -> AsyncGenerator[bytes, None]:
        descriptor = os.open(self.path(digest), os.O_RDONLY)
        try:
            while part := await uninterrupted(asyncio.to_thread(os.read, descriptor, _READ_BYTES)):
                yield part
        finally:
            os.close(descriptor)

    async def verify(self, blob: Blob, *, afresh: bool = False) -> bool:
        """Whether the blob is here and intact. A damaged one is deleted, so that it is fetched again.

        A file is hashed once, and after that only if it has changed or the caller asks for it `afresh`.
        """
        await self._touch([blob.digest])
        return await asyncio.to_thread(self._verify, blob, afresh)

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        """Until the block ends, no sweep takes a blob that was stored or verified in it, or in its tasks."""
        key, linger = object(), 0
        token = _open_holds.set((*_open_holds.get(), self._holds.setdefault(key, set())))
        try:
            yield
        except IgniteError as error:
            if UNCERTAIN in str(error):  # the image may yet enter the log
                linger = _UNCERTAIN_HOLD_SECONDS
            raise
        finally:
            _open_holds.reset(token)
            asyncio.get_running_loop().call_later(linger, self._release, key)

    def _release(self, key: object) -> None:
        self.may_hold_garbage |= bool(self._holds.pop(key))

    async def _touch(self, digests: Collection[str]) -> None:
        for hold in _open_holds.get():
            hold.update(digests)
        async with self._sweeping:  # one that is under way has chosen already, so look only after it
            pass

    async def sweep(self, needed: Callable[[], Awaitable[set[str]]], spare_before: float = 0) -> int:
        """Deletes the blobs that are neither held nor needed, and counts them."""
        async with self._sweeping:
            self.may_hold_garbage = False
            # Holds first: one ends only when its image is in the state, so one of the two has each blob.
            kept = set().union(*self._holds.values())
            try:
                kept |= await needed()
                return await uninterrupted(asyncio.to_thread(self._sweep, kept, spare_before))
            except BaseException:
                self.may_hold_garbage = True
                raise

    def _sweep(self, kept: set[str], spare_before: float) -> int:
        with disk_errors(self._blobs):
            found = ((f"sha256:{path.name}", path) for path in self._blobs.iterdir())
            garbage = [
                digest
                for digest, path in found
                if digest not in kept and is_digest(digest) and path.stat().st_mtime >= spare_before
            ]
        if garbage:
            self._remove(garbage)
        return len(garbage)

    async def remove_unfinished(self) -> None:
        """Clears what a crash left. Call it before anything is received or loaded."""
        await asyncio.to_thread(self._remove_unfinished)

    @contextlib.asynccontextmanager
    async def workspace(self) -> AsyncIterator[Path]:
        """A temporary directory on the store's file system, for files that `adopt` may take."""
        with disk_errors(self._unfinished):
            directory = Path(tempfile.mkdtemp(dir=self._unfinished))
        try:
            yield directory
        finally:
            await asyncio.shield(asyncio.to_thread(shutil.rmtree, directory, ignore_errors=True))

    async def adopt(self, files: Mapping[str, Path]) -> None:
        """Moves files from a workspace into the store. The caller has hashed each to its digest."""
        await self._touch(files)
        try:
            await uninterrupted(asyncio.to_thread(self._adopt, files))
        finally:
            self.may_hold_garbage = True

    def _adopt(self, files: Mapping[str, Path]) -> None:
        with disk_errors(self._blobs):
            # All are flushed before any is named, as flushing is where a full disk may show.
            for draft in files.values():
                with draft.open("rb") as file:
                    os.fchmod(file.fileno(), 0o444)
                    os.fsync(file.fileno())
            for digest, draft in files.items():
                # An intact copy stays: running VMs hold it open, so a new one would take the room twice.
                if not self._verify(Blob(digest, draft.stat().st_size)):
                    self._verified[digest] = _fingerprint(draft.replace(self.path(digest)).stat())
            sync_directory(self._blobs)

    def _verify(self, blob: Blob, afresh: bool = False) -> bool:
        path = self.path(blob.digest)
        with disk_errors(self._blobs):
            try:
                status = path.stat()
                if afresh or self._verified.get(blob.digest) != _fingerprint(status):
                    if not _has_digest(path, blob.digest):
                        if path.stat().st_ino == status.st_ino:  # else a good copy has just replaced it
                            self._remove([blob.digest])
                        return False
                    self._verified[blob.digest] = _fingerprint(status)
            except FileNotFoundError:
                return False
        return status.st_size == blob.size

    def _remove(self, digests: list[str]) -> None:
        paths = {digest: self.path(digest) for digest in digests}
        with disk_errors(self._blobs):
            for digest, path in paths.items():
                self._verified.pop(digest, None)
                path.unlink(missing_ok=True)
            sync_directory(self._blobs)

    def _remove_unfinished(self) -> None:
        with disk_errors(self._unfinished):
            for workspace in self._unfinished.iterdir():
                shutil.rmtree(workspace)


def _has_digest(path: Path, digest: str) -> bool:
    try:
        return hash_file(path).digest == digest
    except OSError as error:
        if error.errno == errno.EIO:  # a bad sector is damage too
            return False
        raise


def _fingerprint(status: os.stat_result) -> _Fingerprint:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
