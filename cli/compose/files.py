"""Reads the files that a project names, none of them without a bound."""

import os
import sys
from pathlib import Path

from swarm.errors import InvalidInput
from swarm.text import decode_text

MAX_TEXT_BYTES = 1 << 20
STANDARD_INPUT = Path("-")


def resolve(directory: Path, text: str) -> Path:
    """Links are not followed, since it may be a node that opens the path."""
    if "\0" in text:
        raise InvalidInput("a path cannot hold a NUL character")
    return Path(os.path.normpath(directory / os.path.expanduser(text)))  # noqa: PTH111 (Path's raises)


def shown(path: Path) -> str:
    if path == STANDARD_INPUT:
        return "standard input"
    return str(path.relative_to(here) if path.is_relative_to(here := Path.cwd()) else path)


def read_bytes(path: Path, most: int) -> bytes:
    try:
        if path == STANDARD_INPUT:
            content = sys.stdin.buffer.read(most + 1)
        else:
            with path.open("rb") as file:
                content = file.read(most + 1)
    except OSError as error:
        raise InvalidInput(f"cannot read {shown(path)[:300]}: {error.strerror}; check the path") from None
    if len(content) > most:
        raise InvalidInput(f"{shown(path)} is larger than {most >> 10} KiB; check that it is the right file")
    return content


def read_text(path: Path) -> str:
    content = read_bytes(path, MAX_TEXT_BYTES)
    try:
        return decode_text(content)
    except InvalidInput as error:
        raise InvalidInput(f"{shown(path)}: {error}") from None
