"""The agent's side of the child process that reads a build's tars. One child serves a whole build."""

import asyncio
import contextlib
import struct
from collections.abc import AsyncIterator
from pathlib import Path

import msgspec

from agent.builds.actions import Copy, MakeDirectory
from agent.images.children import running_child
from swarm.errors import HostError, error_from_code
from swarm.images import Blob

CONTEXT_FILE = "context"
LAYER_FILE = "layer"
LENGTH = struct.Struct(">I")

Layers = tuple[tuple[bytes, str], ...]  # the path and the diff_id of each


class Fingerprint(msgspec.Struct, frozen=True, tag=True):
    action: Copy
    source: Layers | None  # None is the context


class MakeLayer(msgspec.Struct, frozen=True, tag=True):
    action: Copy | MakeDirectory
    source: Layers | None
    base: Layers


class Answer(msgspec.Struct, frozen=True):
    digest: str = ""  # the fingerprint, or the layer's diff_id
    layer: Blob | None = None  # in LAYER_FILE, unless the step changes nothing
    error: tuple[str, str] | None = None


class Worker:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self._process = process

    async def ask(self, job: Fingerprint | MakeLayer) -> Answer:
        questions, answers = self._process.stdin, self._process.stdout
        assert questions is not None and answers is not None
        encoded = msgspec.msgpack.encode(job)
        try:
            questions.write(LENGTH.pack(len(encoded)) + encoded)
            await questions.drain()
            (length,) = LENGTH.unpack(await answers.readexactly(LENGTH.size))
            answer = msgspec.msgpack.decode(await answers.readexactly(length), type=Answer)
        except (ConnectionError, asyncio.IncompleteReadError):
            raise HostError("the process that copies files has died; see the agent's log and dmesg") from None
        if answer.error:
            raise error_from_code(*answer.error)
        return answer


@contextlib.asynccontextmanager
async def running_worker(workspace: Path) -> AsyncIterator[Worker]:
    async with running_child("agent.builds.worker", workspace) as process:
        yield Worker(process)
