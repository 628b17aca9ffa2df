"""Routes that talk to registries. Credentials come with each request, and end with it."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from aiohttp import web

from agent.api.exchange import JSON_LINES_TYPE, problem, start_stream, write_line
from agent.api.routing import Route, lines_of, post
from agent.images.catalogue import Catalogue
from agent.images.registry.access import Registries
from agent.images.transfers import Report
from swarm.api.images import LoginRequest, PullRequest, PushRequest, TransferEvent, Transferred
from swarm.errors import IgniteError

_PROGRESS = lines_of(TransferEvent)


class RegistryRoutes:
    def __init__(self, catalogue: Catalogue, registries: Registries) -> None:
        self._catalogue = catalogue
        self._registries = registries

    def routes(self) -> list[Route]:
        return [
            post("/images/pull", self._pull, "Pull an image", sends=_PROGRESS),
            post("/images/push", self._push, "Push an image", sends=_PROGRESS),
            post("/registry/login", self._login, "Check credentials with a registry"),
        ]

    async def _pull(self, request: web.Request, body: PullRequest) -> web.StreamResponse:
        return await _with_progress(request, lambda report: self._catalogue.pull(body, report))

    async def _push(self, request: web.Request, body: PushRequest) -> web.StreamResponse:
        return await _with_progress(request, lambda report: self._catalogue.push(body, report))

    async def _login(self, request: web.Request, body: LoginRequest) -> None:
        await self._registries.check_login(body.registry, body.credentials)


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
                response = await start_stream(request, JSON_LINES_TYPE)
            with contextlib.suppress(ConnectionError):  # the handler is about to be cancelled
                await write_line(response, event)

    try:
        await report(await transfer(report))
    except IgniteError as error:
        if response is None:
            raise
        await report(problem(error))
    assert response is not None
    return response
