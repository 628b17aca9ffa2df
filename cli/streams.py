"""Streams of bytes between the agent and this process's own files."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

import msgspec

from cli.client import Client, Response, error_of, segment
from swarm.api.streams import END_STREAM, STREAM_HEADER, StreamEnd
from swarm.errors import InvalidInput


@contextlib.contextmanager
def upload(path: Path | None) -> Iterator[Iterator[bytes]]:
    """The parts of a file, or of standard input."""
    if path is None and sys.stdin.isatty():
        raise InvalidInput("no file given; use -i FILE, or pipe one in")
    try:
        source = path.open("rb") if path else sys.stdin.buffer
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}; check the file's name") from None
    with source:
        yield iter(lambda: source.read(1 << 20), b"")


def copy_output(response: Response) -> int | None:
    """Returns the exit code, if the process has ended."""
    while True:
        stream, length = STREAM_HEADER.unpack(response.exactly(STREAM_HEADER.size))
        data = response.exactly(length)
        if stream == END_STREAM:
            end = msgspec.json.decode(data, type=StreamEnd)
            if end.error:
                raise error_of(end.error)
            return end.exit_code
        target = sys.stdout.buffer if stream == 1 else sys.stderr.buffer
        target.write(data)
        target.flush()


def copy_logs(client: Client, vm: str, *, follow: bool) -> int | None:
    with client.request("GET", f"/vms/{segment(vm)}/logs?follow={follow:d}", timeout=None) as response:
        return copy_output(response)
