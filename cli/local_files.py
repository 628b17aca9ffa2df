"""The file, or the standard stream, that an archive or a backup comes from or goes to."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from cli.client import Response
from swarm.errors import InvalidInput
from swarm.host.files import write_atomically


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


def download(response: Response, path: Path | None) -> None:
    """To a file, which appears whole or not at all, or to standard output."""
    if path is None:
        sys.stdout.buffer.writelines(response.parts())
        return
    try:
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            with path.open("wb") as target:
                target.writelines(response.parts())
        else:
            write_atomically(path.resolve(), response.parts())
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}; choose another place") from None
