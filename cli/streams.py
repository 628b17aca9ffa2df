"""A guest's output, from the agent's framing to this process's own streams."""

import sys

import msgspec

from cli.client import Client, Response, error_of, segment
from swarm.api import END_STREAM, STREAM_HEADER, StreamEnd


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
