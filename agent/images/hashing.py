"""From bytes to the blob that they are: in memory, in a file, or on their way into one."""

import asyncio
import hashlib
from collections.abc import AsyncIterable
from pathlib import Path

from swarm.host.files import disk_errors
from swarm.images import Blob

_WRITE_BYTES = 1 << 20


def hash_bytes(content: bytes) -> Blob:
    return Blob(f"sha256:{hashlib.sha256(content).hexdigest()}", len(content))


def hash_file(path: Path) -> Blob:
    with path.open("rb") as file:
        return Blob(f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}", file.tell())


async def write_stream(path: Path, chunks: AsyncIterable[bytes], limit: int) -> Blob | None:
    """Writes and hashes off the loop. Gives up with None as soon as more than `limit` bytes arrive."""
    hasher = hashlib.sha256()

    def append(data: bytearray) -> None:
        # Opened anew each time, so that cancellation never closes a file under a thread that writes to it.
        with disk_errors(path.parent), path.open("ab") as file:
            file.write(data)
        hasher.update(data)

    size = 0
    pending = bytearray()
    async for chunk in chunks:
        size += len(chunk)
        if size > limit:
            return None
        pending += chunk
        if len(pending) >= _WRITE_BYTES:
            await asyncio.to_thread(append, pending)
            pending = bytearray()
    await asyncio.to_thread(append, pending)
    return Blob(f"sha256:{hasher.hexdigest()}", size)
