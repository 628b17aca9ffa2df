"""Declares routes. A handler's annotations say what it takes and gives, to the server and to OpenAPI alike.

A handler is called with the request and, if it has a parameter `body`, with that parsed. What it returns is
sent as JSON, and None as 204. One that streams returns the response itself, and declares `sends`.
"""

import functools
import typing
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field

from aiohttp import web

from agent.api.exchange import JSON_LINES_TYPE, OUTPUT_TYPE, parse, reply

Handler = Callable[..., Awaitable[object]]


@dataclass(frozen=True)
class Stream:
    """Content that is not one JSON value. If it is lines of JSON, `item` is their type."""

    media_type: str
    item: object = None


BYTES = Stream("application/octet-stream")
TAR = Stream("application/x-tar")
OUTPUT = Stream(OUTPUT_TYPE)


def lines_of(item: object) -> Stream:
    return Stream(JSON_LINES_TYPE, item)


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    handler: Handler
    summary: str
    status: int = 200
    query: Mapping[str, type] = field(default_factory=dict)
    takes: Stream | None = None
    sends: Stream | None = None

    @functools.cached_property
    def _hints(self) -> dict[str, typing.Any]:
        return typing.get_type_hints(self.handler)

    @property
    def body(self) -> type | None:
        return self._hints.get("body")

    @property
    def answer(self) -> object:
        """None if there is no JSON to answer with."""
        return None if self.sends or self._hints["return"] is type(None) else self._hints["return"]

    async def serve(self, request: web.Request) -> web.StreamResponse:
        body: list[object] = [await parse(request, self.body)] if self.body else []
        result = await self.handler(request, *body)
        if isinstance(result, web.StreamResponse):
            return result
        return web.Response(status=204) if result is None else reply(request, result, self.status)


get = functools.partial(Route, "GET")
post = functools.partial(Route, "POST")
put = functools.partial(Route, "PUT")
delete = functools.partial(Route, "DELETE")
