"""Routes that build images."""

import asyncio
from collections.abc import AsyncIterator

import msgspec
from aiohttp import web
from msgspec.structs import asdict, replace

from agent.api.exchange import output_stream
from agent.api.images import new_tag
from agent.api.routing import BYTES, OUTPUT, Route, post
from agent.builds.builder import Builder
from agent.builds.cache import StepCache
from agent.builds.stages import outline
from agent.builds.vm_defaults import check_defaults
from agent.vms.log import STDERR, STDOUT
from swarm.api.builds import MAX_DOCKERFILE_BYTES, BuildNeeds, BuildRequest, PrunedCache, Recipe
from swarm.errors import InvalidInput
from swarm.spec_checks import check_spec
from swarm.specs import VmSpec
from swarm.validation import check_labels, check_process, check_range

MAX_TAGS = 100
_MAX_REQUEST_BYTES = 4 * MAX_DOCKERFILE_BYTES
_PART_BYTES = 1 << 20


async def _read_request(request: web.Request) -> tuple[BuildRequest, AsyncIterator[bytes]]:
    head = bytearray()
    while len(head) <= _MAX_REQUEST_BYTES and (part := await request.content.read(_PART_BYTES)):
        head += part
        if b"\n" in part:
            break
    line, _, start = head.partition(b"\n")

    async def context() -> AsyncIterator[bytes]:
        yield bytes(start)
        async for part in request.content.iter_chunked(_PART_BYTES):
            yield part

    try:
        return msgspec.json.decode(line, type=BuildRequest), context()
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InvalidInput(f"the request's first line is not valid: {error}") from None


def _checked(body: BuildRequest) -> BuildRequest:
    check_range("the number of --tag flags", len(body.tags), 0, MAX_TAGS)
    check_labels("--label", body.labels)
    check_defaults(body.labels)
    check_process((), [f"{name}={value}" for name, value in body.recipe.build_args.items()])
    check_spec(VmSpec(image="any", **asdict(body.machine)))
    return replace(body, tags=tuple(dict.fromkeys(map(new_tag, body.tags))))


class BuildRoutes:
    def __init__(self, builder: Builder, cache: StepCache) -> None:
        self._builder = builder
        self._cache = cache

    def routes(self) -> list[Route]:
        return [
            post("/builds/needs", self._needs, "Check a Dockerfile, and list what its build needs"),
            post("/builds", self._build, "Build an image", takes=BYTES, sends=OUTPUT),
            post("/builds/prune", self._prune, "Empty this node's build cache"),
        ]

    async def _needs(self, request: web.Request, body: Recipe) -> BuildNeeds:
        return (await asyncio.to_thread(outline, body)).needs()

    async def _build(self, request: web.Request) -> web.StreamResponse:
        """Progress goes to the stream's standard error, and the image's id to its standard output."""
        body, context = await _read_request(request)
        body = _checked(body)
        stages = await asyncio.to_thread(outline, body.recipe)
        async with output_stream(request) as stream:
            image = await self._builder.build(
                body, stages, context, lambda data: stream.write([(STDERR, data)])
            )
            await stream.write([(STDOUT, image.id.encode())])
        return stream.response

    async def _prune(self, request: web.Request) -> PrunedCache:
        return await self._cache.prune()
