"""HTTP to the agent's Unix socket. It uses the standard library, because aiohttp is slow to import."""

import contextlib
import http.client
import os
import socket
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote

import click
import msgspec

from cli.output import complain
from swarm.api import IDEMPOTENCY_HEADER, PREFIX, STALE_HEADER, Problem
from swarm.errors import UNCERTAIN, IgniteError, InvalidInput, Unavailable, error_from_code
from swarm.host.sockets import short_socket_path

T = TypeVar("T")
# For requests that the agent answers without waiting for a VM. The others are bounded by the agent.
ANSWER_TIMEOUT = 60


def segment(name: str) -> str:
    """A name as one piece of a URL's path."""
    if name in ("", ".", ".."):
        raise InvalidInput(f"{name!r} is not a name or an id")
    return quote(name, safe="", errors="surrogateescape")


def error_of(problem: Problem, advice: str = "") -> IgniteError:
    error = error_from_code(problem.code, problem.message + advice)
    error.exit_code = problem.exit_code
    return error


class Client:
    def __init__(self, host: str, request_id: str = "") -> None:
        if "://" in host and not host.startswith("unix://"):
            raise InvalidInput(f"{host} is not a Unix socket; set IGN_HOST to a path, or run ign on a node")
        self._path = Path(host.removeprefix("unix://"))
        self._request_id = request_id
        self._has_warned = False

    def _connect(self, timeout: float | None) -> http.client.HTTPConnection:
        connection = http.client.HTTPConnection("ignite")
        connection.sock = socket.socket(socket.AF_UNIX)
        try:
            with short_socket_path(self._path) as address:
                connection.sock.connect(address)
        except PermissionError:
            connection.close()
            raise Unavailable(
                f"permission denied on {self._path}; use sudo, or join the group ignite"
            ) from None
        except OSError:
            connection.close()
            raise Unavailable(
                f"no agent is running at {self._path}; start ignited, or set IGN_HOST"
            ) from None
        connection.sock.settimeout(timeout)
        return connection

    @contextlib.contextmanager
    def request(
        self,
        method: str,
        path: str,
        body: msgspec.Struct | Iterable[bytes] | None = None,
        timeout: float | None = ANSWER_TIMEOUT,
        headers: Mapping[str, str] = {},
    ) -> Iterator["Response"]:
        """Yields a successful response, and raises any other as the error that it names."""
        content, described = _encode(body)
        request_id = self._request_id or os.urandom(8).hex()
        with contextlib.closing(self._connect(timeout)) as connection:
            with _agent_errors():
                # An agent that refuses an upload may hang up before the end of it, but still says why.
                with contextlib.suppress(ConnectionError):
                    connection.request(
                        method,
                        PREFIX + path,
                        content,
                        {**headers, **described, IDEMPOTENCY_HEADER: request_id},
                    )
                response = Response(connection.getresponse())
            if response.status >= 400:
                problem = response.json(Problem)
                retry = f"; `ign --request-id {request_id} ...` repeats it safely"
                raise error_of(problem, retry if UNCERTAIN in problem.message else "")
            if (stale := response.header(STALE_HEADER)) and not self._has_warned:
                self._has_warned = True
                complain(f"warning: this may be out of date: {stale}")
            yield response

    def get(self, path: str, kind: type[T]) -> T:
        with self.request("GET", path) as response:
            return response.json(kind)

    def post(
        self, path: str, body: msgspec.Struct, kind: type[T], timeout: float | None = ANSWER_TIMEOUT
    ) -> T:
        with self.request("POST", path, body, timeout) as response:
            return response.json(kind)

    def send(
        self,
        method: str,
        path: str,
        body: msgspec.Struct | Iterable[bytes] | None = None,
        timeout: float | None = ANSWER_TIMEOUT,
    ) -> None:
        with self.request(method, path, body, timeout):
            pass


def _encode(
    body: msgspec.Struct | Iterable[bytes] | None,
) -> tuple[bytes | Iterable[bytes] | None, Mapping[str, str]]:
    if not isinstance(body, msgspec.Struct):
        return body, {}
    try:
        return msgspec.json.encode(body), {"Content-Type": "application/json"}
    except UnicodeEncodeError:
        raise InvalidInput("an argument is not valid UTF-8; check the terminal's encoding") from None


@contextlib.contextmanager
def _agent_errors() -> Iterator[None]:
    try:
        yield
    except TimeoutError:
        raise Unavailable("the agent does not answer; see its log") from None
    except (ConnectionError, http.client.HTTPException):
        raise Unavailable("the agent closed the connection; see whether ignited is running") from None
    except msgspec.DecodeError:
        raise Unavailable("the answer is not from an Ignite agent of this release; check IGN_HOST") from None


class Response:
    def __init__(self, response: http.client.HTTPResponse) -> None:
        self.status = response.status
        self._response = response

    def header(self, name: str) -> str | None:
        return self._response.getheader(name)

    def json(self, kind: type[T]) -> T:
        with _agent_errors():
            return msgspec.json.decode(self._response.read(), type=kind)

    def json_line(self, decoder: msgspec.json.Decoder[T]) -> T:
        with _agent_errors():
            if line := self._response.readline():
                return decoder.decode(line)
            raise ConnectionResetError

    def json_lines(self, decoder: msgspec.json.Decoder[T]) -> Iterator[T]:
        """To the end of the answer."""
        with _agent_errors():
            # readline would take a chunked answer that breaks off for one that has ended.
            unfinished = b""
            while part := self._response.read1():
                *lines, unfinished = (unfinished + part).split(b"\n")
                yield from map(decoder.decode, lines)

    def parts(self) -> Iterator[bytes]:
        while True:
            with _agent_errors():
                part = self._response.read(1 << 20)
            if not part:
                return
            yield part

    def exactly(self, size: int) -> bytes:
        with _agent_errors():
            if len(data := self._response.read(size)) == size:
                return data
            raise ConnectionResetError


def agent() -> Client:
    """The agent that the command line selects."""
    return Client(*click.get_current_context().obj)
