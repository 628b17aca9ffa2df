import sys
from pathlib import Path

from cli.client import Response
from swarm.errors import InvalidInput
from swarm.host.files import write_atomically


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
