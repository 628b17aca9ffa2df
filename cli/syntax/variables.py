"""Environment variables and labels, one at a time or from a file."""

import os
from collections.abc import Iterator
from pathlib import Path

from swarm.errors import InvalidInput
from swarm.text import decode_text

MAX_FILE_BYTES = 1 << 20


def parse_variable(text: str) -> list[str]:
    """As in Docker, a bare NAME passes on this shell's value, if it has one."""
    if text.startswith("="):
        raise InvalidInput("write NAME=VALUE")
    if "=" in text:
        return [text]
    return [f"{text}={os.environ[text]}"] if text in os.environ else []


def parse_label(text: str) -> tuple[str, str]:
    key, _, value = text.partition("=")
    if not key.strip():
        raise InvalidInput("write KEY or KEY=VALUE")
    return key, value


def _entries(path: str) -> Iterator[str]:
    """Docker's rules: no quoting, no expansion, and all that follows the first '=' is the value."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InvalidInput(f"cannot read it: {error.strerror}") from None
    if len(content) > MAX_FILE_BYTES:
        raise InvalidInput(f"it is larger than {MAX_FILE_BYTES >> 20} MiB; check that it is the right file")
    for number, line in enumerate(decode_text(content).split("\n"), 1):
        entry = line.lstrip().lstrip("\ufeff")  # files that were joined by `cat` have marks in the middle
        if not entry or entry.startswith("#"):
            continue
        name = entry.partition("=")[0]
        # The line is not quoted, as it may be part of a password or a key.
        if not name or " " in name or not name.isprintable() or "\0" in entry:
            raise InvalidInput(f"line {number} is not NAME=VALUE, with no `export` and no space before '='")
        yield entry


def read_env_file(path: str) -> list[str]:
    return [variable for entry in _entries(path) for variable in parse_variable(entry)]


def read_label_file(path: str) -> list[tuple[str, str]]:
    return [parse_label(entry) for entry in _entries(path)]
