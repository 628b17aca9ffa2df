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

from agent.images.peers import ImageFetcher
from agent.images.store import BlobStore, DamagedBlob
from swarm.commands.images import images_of
from swarm.errors import InvalidInput, Unavailable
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


async def gather_blobs(tables: Tables, images: ImageFetcher) -> list[Blob]:
    """Brings to this node the images that have a name or a user, with their original layers if it can."""
    specs = [vm.spec for vm in tables.vms.values()] + [service.spec for service in tables.services.values()]
    specs += [service.previous.spec for service in tables.services.values() if service.previous]
    images = images.trusting_all()  # a backup must be whole, and each boot checks for itself
    used = {digest for spec in specs for digest in images_of(spec)}
    blobs = []
    for digest in sorted(used | set(tables.tags.values())):
        stored = tables.images[digest]
        try:
            await images.ensure(stored)
        except Unavailable as error:
            raise Unavailable(f"{error}, or back up with --no-images") from None
        original = await images.original(stored)
        blobs += [stored.image.manifest, stored.image.rootfs, *(original.source_blobs if original else ())]
    return list(dict.fromkeys(blobs))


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
    """Puts all of its blobs into the store, or none. Hold them until the state is this node's."""
    try:
        state, blobs = await _read_header(read_exactly)
        async with store.workspace() as workspace:
            await store.adopt(
                {
                    blob.digest: await store.stage(workspace, blob, _parts(read_exactly, blob.size))
                    for blob in blobs
                }
            )
    except asyncio.IncompleteReadError:
        raise InvalidInput("the backup is empty or has been cut short; use another") from None
    except DamagedBlob:
        raise InvalidInput("the backup is damaged (an image's checksum is wrong); use another") from None
    return state


async def _read_header(read_exactly: Read) -> tuple[State, list[Blob]]:
    magic, version, size, checksum = _PREAMBLE.unpack(await read_exactly(_PREAMBLE.size))
    if magic != _MAGIC:
        raise InvalidInput("this is not an Ignite backup; `ign swarm backup` makes one")
    if version != FORMAT_VERSION:
        raise InvalidInput(f"the backup has format {version}, and this release reads 1; upgrade Ignite")
    if size > MAX_HEADER_BYTES:
        raise InvalidInput("the backup is damaged (its header is too long); use another")
    body = b"".join([part async for part in _parts(read_exactly, size)])
    return await asyncio.to_thread(_decode_header, body, checksum)
