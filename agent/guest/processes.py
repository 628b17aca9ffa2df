"""How a process is described to the guest."""

from collections.abc import Sequence

import msgspec

from agent.guest.wire import Field, Tag
from swarm.errors import InvalidInput


class ProcessSpec(msgspec.Struct, frozen=True):
    """`user` is Docker's USER[:GROUP]. The guest adds PATH, HOME and HOSTNAME where `env` lacks them."""

    argv: Sequence[str]
    env: Sequence[str] = ()
    workdir: str = ""
    user: str = ""
    stdin: bool = False
    tty: bool = False
    size: tuple[int, int] = (0, 0)  # of the terminal, in rows and columns


def c_string(what: str, text: str) -> bytes:
    if "\0" in text:
        raise InvalidInput(f"{what} contains a NUL character; remove it")
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        raise InvalidInput(f"{what} is not valid Unicode") from None


def size_fields(size: tuple[int, int]) -> list[Field]:
    rows, columns = (min(max(length, 0), 0xFFFF) for length in size)
    return [(Tag.ROWS, rows), (Tag.COLUMNS, columns)]


def process_fields(spec: ProcessSpec) -> list[Field]:
    if not spec.argv:
        raise InvalidInput("there is no command to run; give one, or use an image that has one")
    for variable in spec.env:
        if variable.find("=") < 1:
            raise InvalidInput(f"the environment entry {variable[:80]!r} is not of the form NAME=VALUE")
    return [
        *((Tag.ARGUMENT, c_string("the command", argument)) for argument in spec.argv),
        *((Tag.VARIABLE, c_string("the environment", variable)) for variable in spec.env),
        (Tag.WORKDIR, c_string("the working directory", spec.workdir)),
        (Tag.USER, c_string("the user", spec.user)),
        (Tag.STDIN, spec.stdin),
        (Tag.TTY, spec.tty),
        *size_fields(spec.size),
    ]
