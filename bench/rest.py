"""The one HTTP client, for Ignite and its baselines alike. Each of them is reached on a Unix socket."""

import asyncio
import json
from typing import Any, NamedTuple

import aiohttp

from bench.programs import BenchFailed

TIMEOUT = 30


class Request(NamedTuple):
    method: str
    path: str
    body: bytes | None = None


def get(path: str) -> Request:
    return Request("GET", path)


def post(path: str, **content: object) -> Request:
    return Request("POST", path, json.dumps(content).encode())


def connect(socket: str, timeout: float = TIMEOUT) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        "http://localhost",
        connector=aiohttp.UnixConnector(socket, limit=0),
        headers={"Content-Type": "application/json"},
        timeout=aiohttp.ClientTimeout(total=timeout),
    )


async def send(session: aiohttp.ClientSession, request: Request) -> bytes:
    try:
        async with session.request(request.method, request.path, data=request.body) as response:
            body = await response.read()
    except (aiohttp.ClientError, TimeoutError) as error:
        raise BenchFailed(f"{request.method} {request.path}: {error!r}") from None
    if not response.ok:
        raise BenchFailed(f"{request.method} {request.path}: {response.status} {body[:300]!r}")
    return body


def ask(socket: str, request: Request) -> Any:
    """One request on a connection of its own, outside any measurement."""

    async def exchange() -> bytes:
        async with connect(socket) as session:
            return await send(session, request)

    return json.loads(asyncio.run(exchange()) or "null")
