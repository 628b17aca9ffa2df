"""The input and output of a process in a VM, joined to this process's own."""

import contextlib
import os
import select
import signal
import sys
import threading
from collections.abc import Generator
from queue import SimpleQueue

import msgspec

from cli.client import Client, Response, error_of, segment
from cli.terminal import handling, raw_mode, terminal_size
from swarm.api.streams import END_STREAM, EXEC_HEADER, STREAM_HEADER, AttachRequest, ResizeRequest, StreamEnd
from swarm.errors import IgniteError, InvalidInput


def frames(response: Response) -> Generator[tuple[int, bytes], None, int | None]:
    """Yields each stream's number and data. Returns the exit code, if the process has ended."""
    while True:
        stream, length = STREAM_HEADER.unpack(response.exactly(STREAM_HEADER.size))
        data = response.exactly(length)
        if stream == END_STREAM:
            end = msgspec.json.decode(data, type=StreamEnd)
            if end.error:
                raise error_of(end.error)
            return end.exit_code
        yield stream, data


def write_all(descriptor: int, data: bytes) -> None:
    """Whoever shares the descriptor may have made it non-blocking."""
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


def copy_output(response: Response) -> int | None:
    """Returns the exit code, if the process has ended."""
    sys.stdout.flush()
    output = frames(response)
    while True:
        try:
            stream, data = next(output)
        except StopIteration as end:
            code: int | None = end.value
            return code
        write_all(1 if stream == 1 else 2, data)


def check_terminal(stdin: bool, tty: bool) -> None:
    if stdin and tty and not os.isatty(0):
        raise InvalidInput("the input device is not a TTY; leave out -t when the input is a pipe or a file")


def _read_input() -> bytes:
    while True:
        try:
            return os.read(0, 256 << 10)
        except BlockingIOError:
            select.select([0], [], [])
        except OSError:
            return b""


def _send_input(client: Client, session: str) -> None:
    # The process may end before its input does, and the output's stream reports any real failure.
    with contextlib.suppress(IgniteError):
        client.send("POST", f"{session}/stdin", iter(_read_input, b""), timeout=None)


def _send_sizes(client: Client, session: str, changes: SimpleQueue[None]) -> None:
    while True:
        if any(size := terminal_size()):
            with contextlib.suppress(IgniteError):
                client.send("POST", f"{session}/resize", ResizeRequest(size=size))
        changes.get()


def session_path(response: Response) -> str:
    return f"/execs/{response.header(EXEC_HEADER)}"


def converse(client: Client, response: Response, *, stdin: bool, tty: bool) -> int | None:
    """Joins this process's files and terminal to those of an exec or a workload, until that ends."""
    session = session_path(response)
    with contextlib.ExitStack() as stack:
        if tty:
            changes: SimpleQueue[None] = SimpleQueue()  # unlike an Event, safe in a signal handler
            stack.enter_context(handling([signal.SIGWINCH], lambda *_: changes.put(None)))
            threading.Thread(target=_send_sizes, args=(client, session, changes), daemon=True).start()
        if tty and stdin and os.isatty(0):
            stack.enter_context(raw_mode())
        if stdin:
            threading.Thread(target=_send_input, args=(client, session), daemon=True).start()
        return copy_output(response)


def attach(client: Client, vm_id: str, *, stdin: bool, tty: bool, from_start: bool = True) -> int | None:
    """Converses with the present run of a VM's workload, which waits whenever its output is not read."""
    body = AttachRequest(stdin=stdin, from_start=from_start)
    with client.request("POST", f"/vms/{segment(vm_id)}/attach", body, timeout=None) as response:
        return converse(client, response, stdin=stdin, tty=tty)
