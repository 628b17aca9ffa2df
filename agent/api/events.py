"""The live stream of what the cluster did, and why."""

import asyncio
import contextlib
import math
import time

import msgspec
from aiohttp import web

from agent.api.exchange import (
    JSON_LINES_TYPE,
    problem,
    refresh_if_possible,
    start_stream,
    write_line,
)
from agent.api.routing import Route, get, lines_of
from agent.api.views import shown_time
from swarm.api.cluster import Event
from swarm.errors import InvalidInput, Unavailable
from swarm.events import happenings
from swarm.journal import Change
from swarm.state import State
from swarm.store import Store

_CHANGES_AT_ONCE = 256


def _moment(request: web.Request, name: str) -> float | None:
    if name not in request.query:
        return None
    with contextlib.suppress(ValueError):
        if math.isfinite(seconds := float(request.query[name])):
            return seconds
    raise InvalidInput(f"{name} must be in seconds since the epoch, not {request.query[name][:40]!r}")


def _lines(state: State, changes: list[Change]) -> bytes:
    return msgspec.json.Encoder().encode_lines(
        Event(
            time=shown_time(change.time),
            type=each.type,
            action=each.action,
            id=each.id,
            name=each.name,
            reason=each.reason,
            node=state.node_name(each.node_id) or None,
            service=each.service or None,
        )
        for change in changes
        for each in happenings(change)
    )


class EventRoutes:
    def __init__(self, store: Store) -> None:
        self._store = store

    def routes(self) -> list[Route]:
        return [
            get(
                "/events",
                self._stream,
                "Stream what the cluster does",
                query={"since": float, "until": float},
                sends=lines_of(Event),
            )
        ]

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        since, until, store = _moment(request, "since"), _moment(request, "until"), self._store
        await refresh_if_possible(request, store)
        journal = store.state.journal
        position = journal.position
        past = [] if since is None else journal.since(journal.earliest) or []
        response = await start_stream(request, JSON_LINES_TYPE)

        async def send(changes: list[Change]) -> None:
            earliest, latest = since or 0, math.inf if until is None else until
            wanted = [change for change in changes if earliest <= change.time <= latest]
            for start in range(0, len(wanted), _CHANGES_AT_ONCE):
                if lines := _lines(store.state, wanted[start : start + _CHANGES_AT_ONCE]):
                    await response.write(lines)
                await asyncio.sleep(0)

        with contextlib.suppress(ConnectionError, TimeoutError):
            await send(past)
            async with (
                asyncio.timeout(None if until is None else until - time.time()),
                contextlib.aclosing(store.follow(journal, position)) as batches,
            ):
                async for changes in batches:
                    if changes is None:
                        missed = Unavailable(
                            "some events were missed, as this node caught up or you fell behind"
                        )
                        await write_line(response, problem(missed))
                        break
                    await send(changes)
        return response
