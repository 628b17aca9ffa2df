"""Loads `docker save` and OCI archives into the store. A child process does all the parsing."""

import asyncio
import contextlib
import os
import signal
import sys
from collections.abc import AsyncIterable
from pathlib import Path

import msgspec

from agent.images import limits
from agent.images.store import BlobStore
from swarm.errors import HostError, error_from_code
from swarm.host.tools import find_tool
from swarm.images import Image


class LoadedImage(msgspec.Struct, frozen=True):
    image: Image
    names: tuple[str, ...]  # normalized; empty if the archive gives none


class Outcome(msgspec.Struct, frozen=True):
    """The child's answer."""

    images: list[LoadedImage] = []
    digests: list[str] = []  # the files in the workspace that the images need
    error: tuple[str, str] | None = None  # code and message


async def load_archive(store: BlobStore, chunks: AsyncIterable[bytes]) -> list[LoadedImage]:
    """Stores all of the archive's images or none. A bad archive may be refused before its last chunk."""
    find_tool("sqfstar")  # fail before a long upload
    async with store.workspace() as workspace:
        deadline = asyncio.timeout(limits.LOAD_SECONDS)
        try:
            async with deadline:
                outcome = await _run_converter(workspace, chunks)
        except TimeoutError:
            if not deadline.expired():
                raise
            raise HostError(
                f"loading the archive took over {limits.LOAD_SECONDS / 60:g} minutes; "
                "load fewer images at once, or on a less busy node"
            ) from None
        if outcome.error is not None:
            raise error_from_code(*outcome.error)
        await store.adopt({digest: workspace / digest for digest in outcome.digests})
    return outcome.images


async def _run_converter(workspace: Path, chunks: AsyncIterable[bytes]) -> Outcome:
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "agent.images.convert", str(os.getpid()), workspace),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},  # the same code as this process
        process_group=0,
    )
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


async def _feed(converter: asyncio.StreamWriter, chunks: AsyncIterable[bytes]) -> None:
    async for chunk in chunks:
        try:
            converter.write(chunk)
            await converter.drain()
        except ConnectionError:  # it has refused the archive, and its answer says why
            return
    converter.close()
