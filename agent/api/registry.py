"""Routes that talk to registries. Credentials come with each request, and end with it."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

import msgspec
from aiohttp import web

from agent.api.exchange import parse, problem, start_stream
from agent.images.catalogue import Catalogue
from agent.images.registry.access import Registries
from agent.images.transfers import Report
from swarm.api.images import LoginRequest, PullRequest, PushRequest, TransferEvent, Transferred
from swarm.errors import IgniteError


class RegistryRoutes:
    def __init__(self, catalogue: Catalogue, registries: Registries) -> None:
        self._catalogue = catalogue
        self._registries = registries

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/images/pull", self._pull),
            web.post("/images/push", self._push),
            web.post("/registry/login", self._login),
        ]

    async def _pull(self, request: web.Request) -> web.StreamResponse:
        body = await parse(request, PullRequest)
        return await _with_progress(request, lambda report: self._catalogue.pull(body, report))

    async def _push(self, request: web.Request) -> web.StreamResponse:
        body = await parse(request, PushRequest)
        return await _with_progress(request, lambda report: self._catalogue.push(body, report))

    async def _login(self, request: web.Request) -> web.Response:
        body = await parse(request, LoginRequest)
        await self._registries.check_login(body.registry, body.credentials)
        return web.Response(status=204)


async def _with_progress(
    request: web.Request, transfer: Callable[[Report], Awaitable[Transferred]]
) -> web.StreamResponse:
    """A line of JSON for each event. An error before the first has its own status; a later one ends it."""
    response: web.StreamResponse | None = None
    writing = asyncio.Lock()

    async def report(event: TransferEvent) -> None:
        nonlocal response
        async with writing:
            if response is None:
                response = await start_stream(request, "application/x-ndjson")
            with contextlib.suppress(ConnectionError):  # the handler is about to be cancelled
                await response.write(msgspec.json.encode(event) + b"\n")

    try:
        await report(await transfer(report))
    except IgniteError as error:
        if response is None:
            raise
        await report(problem(error))
    assert response is not None
    return response
