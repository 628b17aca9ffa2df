"""Writes images as Docker 25 and later do: an OCI layout, with the older manifest.json beside it."""

import tarfile
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import NamedTuple

import msgspec

from agent.images import oci
from agent.images.load import read_manifest
from agent.images.signatures import ARCHIVE_MEMBER, encode_signatures
from agent.images.store import BlobStore
from agent.images.tarwriter import END, padding
from swarm.images import Blob, Signature
from swarm.references import is_tag, locate


class SavedImage(NamedTuple):
    manifest: oci.Descriptor
    names: Sequence[str]
    signatures: Sequence[Signature] = ()


async def write_archive(store: BlobStore, images: Iterable[SavedImage]) -> AsyncIterator[bytes]:
    entries: list[oci.Descriptor] = []
    listing: list[oci.SavedImage] = []
    blobs: list[Blob] = []
    signed: dict[str, Sequence[Signature]] = {}
    for descriptor, names, signatures in images:
        manifest = await read_manifest(store, descriptor)
        if signatures:
            signed[manifest.config.digest] = signatures
        blob = descriptor.blob
        if manifest.media_type != oci.MANIFEST:
            blob = await store.add_document(msgspec.json.encode(manifest.in_oci_types()))
        blobs += [blob, *manifest.blobs]
        labelled: list[dict[str, str] | None] = [*map(_annotations, names)] if names else [None]
        entries += [oci.Descriptor(oci.MANIFEST, blob.digest, blob.size, None, each) for each in labelled]
        layers = [oci.blob_name(layer.digest) for layer in manifest.layers or ()]
        listing.append(
            oci.SavedImage(oci.blob_name(manifest.config.digest), [*filter(is_tag, names)], layers)
        )

    documents = {
        "oci-layout": {"imageLayoutVersion": "1.0.0"},
        "index.json": {"schemaVersion": 2, "mediaType": oci.INDEX, "manifests": entries},
        "manifest.json": listing,
    }
    contents = {name: msgspec.json.encode(document) for name, document in documents.items()}
    if signed:  # not in the index, where other tools would take it for a second image
        contents[ARCHIVE_MEMBER] = encode_signatures(signed)
    for name, content in contents.items():
        yield _header(name, len(content)) + content + padding(len(content))
    yield _header("blobs", None) + _header("blobs/sha256", None)
    for blob in dict.fromkeys(blobs):
        yield _header(oci.blob_name(blob.digest), blob.size)
        async for part in store.read(blob.digest):
            yield part
        yield padding(blob.size)
    yield END


def _annotations(name: str) -> dict[str, str]:
    registry, path, version = locate(name)
    if not is_tag(name):
        return {"io.containerd.image.name": f"{registry}/{path}@{version}"}
    return {
        "io.containerd.image.name": f"{registry}/{path}:{version}",
        "org.opencontainers.image.ref.name": version,
    }


def _header(name: str, size: int | None) -> bytes:
    """Of a file, or without a size, of a directory."""
    header = tarfile.TarInfo(name)
    header.size = size or 0
    if size is None:
        header.type, header.mode = tarfile.DIRTYPE, 0o755
    return header.tobuf()
