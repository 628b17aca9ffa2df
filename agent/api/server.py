"""The API's socket, and how errors become responses."""

import asyncio
import contextlib
import grp
import logging
import os
import socket
import stat
from collections.abc import AsyncIterator, Iterable, Sequence
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from agent.api.exchange import problem, reply
from agent.api.openapi import with_description
from agent.api.routing import Route
from swarm.api import PREFIX, Problem
from swarm.errors import HostError, IgniteError
from swarm.host.sockets import short_socket_path

GROUP = "ignite"
MAX_JSON_BYTES = 2 << 20
_STATUS = {"invalid": 400, "not_found": 404, "conflict": 409, "unavailable": 503}
log = logging.getLogger(__name__)


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except IgniteError as error:
        return reply(request, problem(error), _STATUS.get(error.code, 500))
    except web.HTTPClientError as error:
        code = "not_found" if error.status == 404 else "invalid"
        return reply(
            request, Problem(code, f"{request.method} {request.raw_path[:200]}: {error.text}"), error.status
        )
    except (web.RequestPayloadError, HttpProcessingError):
        return reply(request, Problem("invalid", "the request's body is cut short or badly encoded"), 400)
    except ConnectionError:
        raise asyncio.CancelledError from None  # the client has left, which aiohttp would log as a bug
    except OSError as error:
        return reply(request, problem(HostError(f"{error}; see the agent's log")), 500)
    except Exception:
        log.exception("%s %s failed", request.method, request.raw_path)
        return reply(request, Problem("failed", "the agent met a bug; its log has the details"), 500)


def check_socket_is_free(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise HostError(f"{path} exists and is not a socket; set another --socket")
    with socket.socket(socket.AF_UNIX) as probe, short_socket_path(path) as address:
        if probe.connect_ex(address) == 0:
            raise HostError(f"another agent is serving {path}; stop it, or set another --socket")


def _bind(path: Path) -> socket.socket:
    path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    with short_socket_path(path) as address:
        listener.bind(address)  # nobody can connect until it listens, by when its mode is right
    path.chmod(0o660)
    with contextlib.suppress(KeyError, PermissionError):
        os.chown(path, -1, grp.getgrnam(GROUP).gr_gid)
    return listener


def _application(routes: Iterable[tuple[str, Route]]) -> web.AppRunner:
    app = web.Application(middlewares=[_errors_as_json], client_max_size=MAX_JSON_BYTES)
    app.add_routes(web.route(route.method, prefix + route.path, route.serve) for prefix, route in routes)
    return web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=0.5)


@contextlib.asynccontextmanager
async def serving(path: Path, routes: Sequence[Route], monitoring: Sequence[Route]) -> AsyncIterator[None]:
    """The `monitoring` routes are also where scrapers look by default: outside the API's prefix."""
    described = with_description([*routes, *monitoring])
    runner = _application([*((PREFIX, route) for route in described), *(("", route) for route in monitoring)])
    await runner.setup()
    try:
        await web.SockSite(runner, _bind(path), backlog=1024).start()
        yield
    finally:
        path.unlink(missing_ok=True)  # noqa: ASYNC240
        await runner.cleanup()


@contextlib.asynccontextmanager
async def serving_monitors(host: str, port: int, routes: Sequence[Route]) -> AsyncIterator[None]:
    runner = _application(("", route) for route in routes)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise HostError(
                f"cannot serve metrics on {host}:{port} ({os.strerror(error.errno or 0)}); "
                "change `listen` under [metrics]"
            ) from None
        yield
    finally:
        await runner.cleanup()
