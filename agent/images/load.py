"""Converts images, from an archive or from blobs in the store. A child process reads all tar data."""

import asyncio
import contextlib
import os
import signal
from collections.abc import AsyncIterable, AsyncIterator, Collection
from pathlib import Path

import msgspec

from agent.images import limits, oci
from agent.images.children import start_child
from agent.images.store import BlobStore
from swarm.errors import HostError, error_from_code
from swarm.host.files import disk_errors
from swarm.host.tools import find_tool
from swarm.images import Image, ImageConfig, Signature


class LoadedImage(msgspec.Struct, frozen=True):
    image: Image
    names: tuple[str, ...]  # normalized; empty if the archive gives none


class KnownImage(msgspec.Struct, frozen=True):
    """One that was left unconverted."""

    id: str
    manifest: oci.Descriptor
    config: ImageConfig
    names: tuple[str, ...]
    signatures: tuple[Signature, ...] = ()


class ArchiveJob(msgspec.Struct, frozen=True, tag=True):
    """The archive comes on standard input."""

    known_ids: frozenset[str]


class StoredJob(msgspec.Struct, frozen=True, tag=True):
    manifest: oci.Descriptor
    paths: dict[str, bytes]  # by digest


class Outcome(msgspec.Struct, frozen=True):
    """The child's answer."""

    images: list[LoadedImage] = []
    digests: list[str] = []  # the files in the workspace that the images need
    known: list[KnownImage] = []
    error: tuple[str, str] | None = None  # code and message


JOB_FILE = "job"


@contextlib.asynccontextmanager
async def time_limit(work: str) -> AsyncIterator[None]:
    deadline = asyncio.timeout(limits.LOAD_SECONDS)
    try:
        async with deadline:
            yield
    except TimeoutError:
        if not deadline.expired():
            raise
        raise HostError(
            f"{work} took over {limits.LOAD_SECONDS / 60:g} minutes; use less data, or a less busy node"
        ) from None


async def load_archive(
    store: BlobStore, chunks: AsyncIterable[bytes], known_ids: Collection[str] = ()
) -> list[LoadedImage | KnownImage]:
    """Stores all of the archive's images or none, and verifies none of their signatures.

    A bad archive may be refused before its last chunk.
    """
    outcome = await _run_job(store, ArchiveJob(frozenset(known_ids)), chunks)
    return [*outcome.images, *outcome.known]


async def convert_stored(store: BlobStore, descriptor: oci.Descriptor) -> Image:
    """The manifest, and all that it names, must be in the store and verified."""
    manifest = await read_manifest(store, descriptor)
    paths = {blob.digest: bytes(store.path(blob.digest)) for blob in (descriptor.blob, *manifest.blobs)}
    return (await _run_job(store, StoredJob(descriptor, paths), None)).images[0].image


async def read_manifest(store: BlobStore, descriptor: oci.Descriptor) -> oci.Manifest:
    return oci.parse(await store.document(descriptor.digest), oci.Manifest, "an image manifest")


async def _run_job(
    store: BlobStore, job: ArchiveJob | StoredJob, chunks: AsyncIterable[bytes] | None
) -> Outcome:
    find_tool("sqfstar")  # fail before a long upload
    async with store.workspace() as workspace:
        with disk_errors(workspace.parent):
            await asyncio.to_thread((workspace / JOB_FILE).write_bytes, msgspec.msgpack.encode(job))
        async with time_limit("converting the image"):
            outcome = await _run_converter(workspace, chunks)
        if outcome.error is not None:
            raise error_from_code(*outcome.error)
        await store.adopt({digest: workspace / digest for digest in outcome.digests})
    return outcome


async def _run_converter(workspace: Path, chunks: AsyncIterable[bytes] | None) -> Outcome:
    process = await start_child("agent.images.convert", workspace)
    assert process.stdin is not None and process.stdout is not None
    feeding = asyncio.create_task(_feed(process.stdin, chunks))
    answer = asyncio.create_task(process.stdout.read())
    try:
        await asyncio.wait((feeding, answer), return_when=asyncio.FIRST_COMPLETED)
        if feeding.done():
            feeding.result()  # raises what broke the upload
        encoded = await asyncio.shield(answer)
        status = await process.wait()
    finally:
        feeding.cancel()
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        process.stdin.close()
        # Awaiting the pipe collects its error, which asyncio would otherwise log as never retrieved.
        await asyncio.gather(
            feeding, answer, process.stdin.wait_closed(), process.wait(), return_exceptions=True
        )
    if status != 0:
        raise HostError(f"the image converter ended with status {status}; see the agent's log and dmesg")
    return msgspec.msgpack.decode(encoded, type=Outcome)


async def _feed(converter: asyncio.StreamWriter, chunks: AsyncIterable[bytes] | None) -> None:
    if chunks is None:
        return
    async for chunk in chunks:
        try:
            converter.write(chunk)
            await converter.drain()
        except ConnectionError:  # it has refused the archive, and its answer says why
            return
    converter.close()
