"""The backup file: the replicated state, and the images that it needs.

"IGNITE-BACKUP\\n", a version byte, the header's length (8 bytes) and SHA-256,
the header in CBOR, then the blobs that it lists, back to back.
"""

import asyncio
import hashlib
import struct
from collections.abc import AsyncIterator, Awaitable, Callable

import cbor2
import msgspec

from agent.images.store import BlobStore, DamagedBlob
from swarm.errors import InvalidInput
from swarm.images import Blob
from swarm.state import State, Tables

FORMAT_VERSION = 1
MAX_HEADER_BYTES = 1 << 30
_MAGIC = b"IGNITE-BACKUP\n"
_PREAMBLE = struct.Struct(f">{len(_MAGIC)}sBQ32s")
_PART_BYTES = 1 << 20

Read = Callable[[int], Awaitable[bytes]]


class _Header(msgspec.Struct):
    tables: Tables
    blobs: list[Blob]


def _encode_header(header: _Header) -> bytes:
    body = cbor2.dumps(msgspec.to_builtins(header, builtin_types=(bytes,)))
    return _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(body), hashlib.sha256(body).digest()) + body


async def write_backup(tables: Tables, blobs: list[Blob], store: BlobStore) -> AsyncIterator[bytes]:
    yield await asyncio.to_thread(_encode_header, _Header(tables, blobs))
    for blob in blobs:
        async for part in store.read(blob.digest):
            yield part


def _decode_header(body: bytes, checksum: bytes) -> tuple[State, list[Blob]]:
    try:
        if hashlib.sha256(body).digest() != checksum:
            raise ValueError("its checksum is wrong")
        header = msgspec.convert(cbor2.loads(body), _Header, builtin_types=(bytes,))
        if not (header.tables.founded and header.tables.founded.is_swarm):
            raise ValueError("it holds no swarm")
    except (ValueError, cbor2.CBORDecodeError, msgspec.ValidationError, RecursionError) as error:
        raise InvalidInput(f"the backup is damaged ({error}); use another") from None
    return State(header.tables), header.blobs


async def _parts(read_exactly: Read, size: int) -> AsyncIterator[bytes]:
    for start in range(0, size, _PART_BYTES):
        yield await read_exactly(min(_PART_BYTES, size - start))


async def read_backup(read_exactly: Read, store: BlobStore) -> State:
    """Puts the blobs into the store. After an error, none of the new ones is left."""
    added: list[str] = []
    try:
        magic, version, size, checksum = _PREAMBLE.unpack(await read_exactly(_PREAMBLE.size))
        if magic != _MAGIC:
            raise InvalidInput("this is not an Ignite backup; `ign swarm backup` makes one")
        if version != FORMAT_VERSION:
            raise InvalidInput(f"the backup has format {version}, and this release reads 1; upgrade Ignite")
        if size > MAX_HEADER_BYTES:
            raise InvalidInput("the backup is damaged (its header is too long); use another")
        body = b"".join([part async for part in _parts(read_exactly, size)])
        state, blobs = await asyncio.to_thread(_decode_header, body, checksum)
        for blob in blobs:
            added += [] if store.has(blob.digest) else [blob.digest]
            await store.receive(blob, _parts(read_exactly, blob.size))
    except BaseException as error:
        await store.remove(added)
        if isinstance(error, asyncio.IncompleteReadError):
            raise InvalidInput("the backup is empty or has been cut short; use another") from None
        if isinstance(error, DamagedBlob):
            raise InvalidInput("the backup is damaged (an image's checksum is wrong); use another") from None
        raise
    return state
