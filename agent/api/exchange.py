"""Reading requests and writing responses, the same way on every route."""

import asyncio
import contextlib
import hashlib
import os
from collections.abc import AsyncIterable, AsyncIterator, Mapping
from typing import TypeVar

import msgspec
from aiohttp import web

from swarm.api import IDEMPOTENCY_HEADER, STALE_HEADER, Problem
from swarm.api.streams import END_STREAM, STREAM_HEADER, StreamEnd
from swarm.errors import IgniteError, InvalidInput, Unavailable
from swarm.lookup import find_vm
from swarm.records import Vm
from swarm.store import Store

T = TypeVar("T")
READ_PATIENCE = 3  # longer than an election
JSON_LINES_TYPE = "application/x-ndjson"
OUTPUT_TYPE = "application/vnd.ignite.stream"
_STALE = web.RequestKey("stale", str)


async def parse(request: web.Request, kind: type[T]) -> T:
    try:
        return msgspec.json.decode((await request.read()).removeprefix(b"\xef\xbb\xbf") or b"{}", type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InvalidInput(f"the request is not valid: {error}") from None


def flag(request: web.Request, name: str) -> bool:
    value = request.query.get(name, "false").lower()
    if value not in ("1", "true", "0", "false"):
        raise InvalidInput(f"{name} must be true or false, not {value[:40]!r}")
    return value in ("1", "true")


def request_id(request: web.Request) -> bytes:
    """The same for each retry of a request that carries an idempotency key, on whichever node."""
    if key := request.headers.get(IDEMPOTENCY_HEADER):
        text = f"{request.method} {request.path} {key}"
        return hashlib.sha256(text.encode(errors="surrogateescape")).digest()[:16]
    return os.urandom(16)


async def refresh_if_possible(request: web.Request, store: Store) -> None:
    """Without quorum a read still answers, and says that it may be stale."""
    try:
        await store.refresh(timeout=READ_PATIENCE)
    except Unavailable as error:
        if store.state.founded is None:
            raise
        request[_STALE] = " ".join(str(error).encode("ascii", "replace").decode().split())


async def requested_vm(request: web.Request, store: Store) -> Vm:
    """For a route that works without quorum too."""
    await refresh_if_possible(request, store)
    return find_vm(store.state, request.match_info["vm"])


async def vm_to_change(request: web.Request, store: Store) -> Vm:
    await store.refresh()
    return find_vm(store.state, request.match_info["vm"])


def _headers(request: web.Request) -> dict[str, str]:
    return {STALE_HEADER: request[_STALE]} if _STALE in request else {}


def reply(request: web.Request, content: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(content)
    return web.Response(body=body, status=status, content_type="application/json", headers=_headers(request))


def problem(error: IgniteError) -> Problem:
    return Problem(error.code, str(error), error.exit_code)


async def start_stream(
    request: web.Request, content_type: str, headers: Mapping[str, str] | None = None
) -> web.StreamResponse:
    response = web.StreamResponse(
        headers={"Content-Type": content_type, **_headers(request), **(headers or {})}
    )
    await response.prepare(request)
    return response


async def write_line(response: web.StreamResponse, content: msgspec.Struct) -> None:
    await response.write(msgspec.json.encode(content) + b"\n")


class OutputStream:
    def __init__(self, response: web.StreamResponse) -> None:
        self.response = response
        self.exit_code: int | None = None

    async def write(self, chunks: list[tuple[int, bytes]]) -> None:
        """The chunks go out even if the caller is cancelled.

        aiohttp's writers wait on one future, so cancelling a write would cancel all the later ones.
        """
        if chunks:
            frames = b"".join(STREAM_HEADER.pack(stream, len(data)) + data for stream, data in chunks)
            await asyncio.shield(self.response.write(frames))


@contextlib.asynccontextmanager
async def output_stream(
    request: web.Request, headers: Mapping[str, str] | None = None
) -> AsyncIterator[OutputStream]:
    """The status has gone out before the work is done, so an error travels in the last frame."""
    stream = OutputStream(await start_stream(request, OUTPUT_TYPE, headers))
    with contextlib.suppress(ConnectionError):
        try:
            yield stream
            end = StreamEnd(exit_code=stream.exit_code)
        except IgniteError as error:
            end = StreamEnd(error=problem(error))
        await stream.write([(END_STREAM, msgspec.json.encode(end))])


async def stream_file(
    request: web.Request, content_type: str, parts: AsyncIterable[bytes]
) -> web.StreamResponse:
    response = await start_stream(request, content_type)
    try:
        async for part in parts:
            await response.write(part)
    except Exception:
        if request.transport:  # the status has gone out, so only a broken stream can tell the client
            request.transport.abort()
        raise
    return response
