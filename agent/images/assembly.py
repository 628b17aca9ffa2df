"""Makes OCI images in the store: from a base, more layers and a changed config, or from a bare squashfs."""

import asyncio
import contextlib
import hashlib
import json
import zlib
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from agent.images import limits, oci, vmif
from agent.images.layouts import check_layer_count
from agent.images.load import read_manifest
from agent.images.peers import ImageFetcher
from agent.images.store import BlobStore
from swarm.errors import InvalidInput
from swarm.host.tools import find_tool, tool_failure
from swarm.images import Blob, Image
from swarm.records import StoredImage

_GZIP_FRAMING = 31

Document = dict[str, Any]


class NewLayer(NamedTuple):
    descriptor: oci.Descriptor
    diff_id: str


async def store_layer(blobs: BlobStore, tar: AsyncIterable[bytes]) -> NewLayer:
    """Compresses it without reading it: only the converter looks inside."""
    plain, compressor = hashlib.sha256(), zlib.compressobj(limits.GZIP_LEVEL, wbits=_GZIP_FRAMING)

    def compress(part: bytes) -> bytes:
        plain.update(part)
        return compressor.compress(part)

    async def compressed() -> AsyncIterator[bytes]:
        size = 0
        async for part in tar:
            if (size := size + len(part)) > limits.UNPACKED_BYTES:
                raise InvalidInput(
                    f"the layer is above {limits.UNPACKED_BYTES // limits.GIB} GiB; keep data in a volume"
                )
            yield await asyncio.to_thread(compress, part)
        yield compressor.flush()

    blob = await blobs.add(compressed())
    return NewLayer(oci.Descriptor.of(f"{oci.LAYER}+gzip", blob), f"sha256:{plain.hexdigest()}")


async def open_image(blobs: BlobStore, source: oci.Descriptor) -> tuple[Document, tuple[NewLayer, ...]]:
    """Its config and its layers, to build on."""
    manifest = (await read_manifest(blobs, source)).in_oci_types()
    config = oci.parse(await blobs.document(manifest.config.digest), Document, "the image's config")
    diff_ids = config.get("rootfs", {}).get("diff_ids") or []
    # Tools pair the history with the layers, so a base without one gets an entry for each of its own.
    if not (isinstance(config.get("history"), list) and config["history"]):
        config["history"] = [{} for _ in diff_ids]
    return config, tuple(map(NewLayer, manifest.layers or (), diff_ids))


async def extend(
    blobs: BlobStore, base: oci.Descriptor, layers: Sequence[NewLayer], edit: Callable[[Document], None]
) -> oci.Descriptor:
    """`edit` changes the config in place, and adds to its history."""
    config, lower = await open_image(blobs, base)
    check_layer_count(len(lower) + len(layers))
    edit(config)
    return await store_image(blobs, config, [*lower, *layers])


async def with_rootfs(blobs: BlobStore, source: oci.Descriptor, rootfs: Blob) -> Image:
    """What converting `source` would give, for a caller that has the squashfs of the very same layers."""
    manifest = await read_manifest(blobs, source)
    content = await blobs.document(manifest.config.digest)
    converted = vmif.Manifest(vmif.FORMAT, rootfs, content, vmif.Source.of(source, manifest.layers or ()))
    return converted.image(await blobs.add_document(converted.encode()))


async def as_oci_image(
    blobs: BlobStore, fetcher: ImageFetcher, stored: StoredImage
) -> tuple[oci.Descriptor, bool]:
    """Its manifest, with all blobs in this node's store, and whether it is the original.

    If the swarm has lost the original layers, the files become one new layer, and the id changes.
    """
    if not (original := await fetcher.original(stored)):
        rootfs = await fetcher.ensure(stored)
        original = await fetcher.original(stored)  # which may just have been pulled again
    if original:
        return original.source.manifest.descriptor, True
    async with contextlib.aclosing(_files_of(rootfs)) as tar:
        layer = await store_layer(blobs, tar)
    manifest = vmif.Manifest.decode(await blobs.document(stored.image.digest))
    config = oci.parse(manifest.config, Document, "the image's config")
    config["history"] = [{"comment": f"the files of {stored.image.id}, in one layer"}]
    return await store_image(blobs, config, [layer]), False


async def store_image(blobs: BlobStore, config: Document, layers: Sequence[NewLayer]) -> oci.Descriptor:
    config = {**config, "rootfs": {"type": "layers", "diff_ids": [layer.diff_id for layer in layers]}}
    config_blob = await blobs.add_document(json.dumps(config, separators=(",", ":")).encode())
    manifest = oci.Manifest(
        config=oci.Descriptor.of(oci.CONFIG, config_blob), layers=[layer.descriptor for layer in layers]
    )
    return oci.Descriptor.of(oci.MANIFEST, await blobs.add_document(msgspec.json.encode(manifest)))


async def _files_of(rootfs: Path) -> AsyncGenerator[bytes, None]:
    process = await asyncio.create_subprocess_exec(
        *(find_tool("sqfs2tar"), "--no-skip", "--root-becomes", ".", rootfs),
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        limit=limits.MIB,
    )
    assert process.stdout is not None and process.stderr is not None
    complaint = asyncio.create_task(process.stderr.read())
    try:
        while part := await process.stdout.read(limits.MIB):
            yield part
        if status := await process.wait():
            raise tool_failure("sqfs2tar", status, await complaint)
    finally:
        if process.returncode is None:
            process.kill()
        await asyncio.gather(process.stdout.read(), complaint, process.wait())
