"""Moves one OCI image between a repository and this node's store."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable
from typing import NamedTuple

import msgspec

from agent.images import limits, oci
from agent.images.layouts import check_layer_count, wrong_platform
from agent.images.load import read_manifest
from agent.images.registry.repository import Repository
from agent.images.store import BlobStore, DamagedBlob
from swarm.api.images import PLATFORM, Step
from swarm.errors import InvalidInput, Unavailable
from swarm.images import Blob
from swarm.references import is_digest
from swarm.tasks import cancel
from swarm.text import shown

_REPORT_INTERVAL = 0.1

Report = Callable[[Step], Awaitable[None]]


async def unreported(_step: Step) -> None:
    pass


class RemoteImage(NamedTuple):
    digest: str  # of what the name leads to, which may be an index
    descriptor: oci.Descriptor
    content: bytes
    manifest: oci.Manifest


class _Document(msgspec.Struct, rename="camel"):
    schema_version: int = 2
    manifests: list[oci.Descriptor] | None = None


async def resolve(repository: Repository, version: str, variant: str = "") -> RemoteImage:
    """Follows indexes to the manifest for this platform. It fetches no blob."""
    digests = []
    for _ in range(limits.INDEX_DEPTH + 1):
        blob, content = await repository.get_manifest(version)
        digests.append(blob.digest)
        document = oci.parse(content, _Document, "the registry's manifest")
        if document.schema_version != 2:
            raise InvalidInput("the image is in Docker's first format, which is withdrawn; push it again")
        if document.manifests is None:
            manifest = oci.parse(content, oci.Manifest, "the registry's manifest")
            _check(manifest)
            return RemoteImage(digests[0], oci.Descriptor.of(manifest.media_type, blob), content, manifest)
        version = _checked_digest(_choose(document.manifests, variant))
    raise InvalidInput(f"the image nests more than {limits.INDEX_DEPTH} indexes; push it again")


def _choose(entries: list[oci.Descriptor], variant: str) -> oci.Descriptor:
    images = [entry for entry in entries if entry.media_type in (*oci.INDEX_TYPES, *oci.MANIFEST_TYPES)]
    fitting = [entry for entry in images if entry.platform is None or entry.platform.name == PLATFORM]
    if not fitting:
        platforms = {entry.platform.name for entry in images if entry.platform} - {oci.ATTESTATION_PLATFORM}
        raise wrong_platform(None, platforms or {"no platform"})
    # As in Docker: the variant that is asked for, else the best below it.
    fitting.sort(key=lambda entry: (entry.platform is None, entry.variant))
    below = [entry for entry in fitting if entry.platform and entry.variant <= variant]
    return max(below, key=lambda entry: entry.variant, default=fitting[0])


def _checked_digest(descriptor: oci.Descriptor) -> str:
    if not is_digest(descriptor.digest) or descriptor.size < 0:
        raise InvalidInput(f"the image names the blob {shown(descriptor.digest)}; push it again, with sha256")
    return descriptor.digest


def _check(manifest: oci.Manifest) -> None:
    if manifest.media_type not in oci.MANIFEST_TYPES or manifest.config.media_type not in oci.CONFIG_TYPES:
        raise InvalidInput(f"this is a {shown(manifest.config.media_type)}, not an image; check the name")
    layers = manifest.layers or []
    check_layer_count(len(layers))
    for descriptor in (manifest.config, *layers):
        _checked_digest(descriptor)
    if manifest.config.size > limits.JSON_BYTES:
        raise InvalidInput(f"the image's config is above {limits.JSON_BYTES // limits.MIB} MiB; rebuild it")
    if sum(layer.size for layer in layers) > limits.UNPACKED_BYTES:
        raise InvalidInput(
            f"the image is above {limits.UNPACKED_BYTES // limits.GIB} GiB; keep bulk data outside it"
        )


async def download(repository: Repository, remote: RemoteImage, blobs: BlobStore, report: Report) -> None:
    async def fetch(blob: Blob, report: Report = report) -> None:
        if await blobs.verify(blob):
            await report(_step(blob, "Already exists"))
            return
        try:
            async with contextlib.aclosing(
                _reported(repository.read_blob(blob), blob, "Downloading", report)
            ) as parts:
                await blobs.receive(blob, parts)
        except DamagedBlob:
            raise Unavailable(
                f"the registry sent {blob.digest[:19]} damaged; try again, or push the image again"
            ) from None
        await report(_step(blob, "Download complete"))

    config_blob, *layers = remote.manifest.blobs
    await fetch(config_blob, unreported)
    config = oci.parse(await blobs.document(config_blob.digest), oci.Config, "the image's config")
    if config.name != PLATFORM:
        raise wrong_platform(None, {config.name})
    await _each(layers, fetch, report)
    await blobs.add_document(remote.content)


async def upload(
    repository: Repository, descriptor: oci.Descriptor, tag: str, blobs: BlobStore, report: Report
) -> None:
    async def send(blob: Blob, report: Report = report) -> None:
        def content() -> AsyncIterator[bytes]:
            return _reported(blobs.read(blob.digest), blob, "Pushing", report)

        if await repository.has_blob(blob):
            await report(_step(blob, "Layer already exists"))
        else:
            await repository.put_blob(blob, content)
            await report(_step(blob, "Pushed"))

    manifest = await read_manifest(blobs, descriptor)
    config_blob, *layers = manifest.blobs
    await send(config_blob, unreported)  # the smallest first: it shows whether the user may push
    await _each(layers, send, report)
    await repository.put_manifest(tag, manifest.media_type, await blobs.document(descriptor.digest))


async def _each(layers: Iterable[Blob], move: Callable[[Blob], Awaitable[None]], report: Report) -> None:
    room = asyncio.Semaphore(limits.LAYERS_AT_ONCE)

    async def in_turn(blob: Blob) -> None:
        await report(_step(blob, "Waiting"))
        async with room:
            await move(blob)

    tasks = [asyncio.create_task(in_turn(blob)) for blob in layers]
    try:
        await asyncio.gather(*tasks)
    finally:
        await cancel(*tasks)


def _step(blob: Blob, status: str, done: int | None = None) -> Step:
    subject = blob.digest.removeprefix("sha256:")[:12]
    return Step(subject, status) if done is None else Step(subject, status, done, blob.size)


async def _reported(
    parts: AsyncGenerator[bytes, None], blob: Blob, status: str, report: Report
) -> AsyncGenerator[bytes, None]:
    done, due = 0, 0.0
    async with contextlib.aclosing(parts):
        async for part in parts:
            done += len(part)
            yield part
            if time.monotonic() >= due:
                due = time.monotonic() + _REPORT_INTERVAL
                await report(_step(blob, status, done))
