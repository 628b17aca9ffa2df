"""From a Dockerfile's text to its instructions. All that is unsupported is refused here, in any stage."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from agent.builds.vm_defaults import VM_INSTRUCTIONS
from agent.images.instructions import INSTRUCTIONS, check_argument
from agent.images.words import first_word, json_list
from swarm.api.builds import MAX_DOCKERFILE_BYTES
from swarm.errors import IgniteError, InvalidInput
from swarm.text import shown

MAX_INSTRUCTIONS = 2000

_FLAGS = {"FROM": ("platform",), "RUN": (), "COPY": ("from", "chown", "chmod"), "ADD": ("chown", "chmod")}
_KEYWORDS = {"ARG", *_FLAGS, *INSTRUCTIONS, *VM_INSTRUCTIONS}
_REMEDIES = {
    "MAINTAINER": "write LABEL org.opencontainers.image.authors=...",
    "ONBUILD": "put the instruction into the file that builds on this image",
}
_DIRECTIVE = re.compile(r"#[ \t]*(syntax|escape|check)[ \t]*=[ \t]*(\S.*)", re.IGNORECASE)
_DOCKERS_SYNTAX = re.compile(r"(docker\.io/)?docker/dockerfile(-upstream)?([:@].*)?")
_QUOTED = re.compile(r"""\\.|"(?:\\.|[^"\\])*+"|'[^']*+'|\(\([^()]*+\)\)""")
_HEREDOC = re.compile(r"(?:^|\s)[0-9]?<<(?!<)")


class Place(NamedTuple):
    file_name: str
    line: int

    @contextlib.contextmanager
    def blamed(self, subject: str = "") -> Iterator[None]:
        try:
            yield
        except IgniteError as error:
            message = f"{self.file_name}:{self.line}: {subject}{': ' if subject else ''}{error}"
            raise type(error)(message) from None


class Instruction(NamedTuple):
    place: Place
    keyword: str
    flags: dict[str, str]
    argument: str

    def __str__(self) -> str:
        flags = (f"--{name}={value}" for name, value in self.flags.items())
        return " ".join((self.keyword, *flags, self.argument))

    def blamed(self) -> contextlib.AbstractContextManager[None]:
        return self.place.blamed(self.keyword)


class Dockerfile(NamedTuple):
    escape: str
    instructions: list[Instruction]


def parse_dockerfile(text: str, file_name: str) -> Dockerfile:
    if len(text) > MAX_DOCKERFILE_BYTES:
        raise InvalidInput(f"{file_name} is larger than 1 MiB; check that it is the right file")
    lines = re.split(r"\r*\n", text.removeprefix("\ufeff"))
    escape = _read_directives(lines, file_name)
    instructions: list[Instruction] = []
    for number, line in _joined(lines, escape):
        place = Place(file_name, number)
        with place.blamed():
            if len(instructions) == MAX_INSTRUCTIONS:
                raise InvalidInput(f"a file has at most {MAX_INSTRUCTIONS:,} instructions; join some")
        instructions.append(_instruction(place, line))
    return Dockerfile(escape, instructions)


def _read_directives(lines: Sequence[str], file_name: str) -> str:
    """They count only at the very top. Returns the escape character."""
    found: dict[str, str] = {}
    for number, line in enumerate(lines, 1):
        if not (match := _DIRECTIVE.fullmatch(line.strip())):
            break
        name, value = match[1].lower(), match[2]
        with Place(file_name, number).blamed():
            if name in found:
                raise InvalidInput(f"the directive {name} is given twice; keep one")
            if name == "escape" and value not in ("\\", "`"):
                raise InvalidInput("the escape character must be \\ or `")
            if name == "syntax" and not _DOCKERS_SYNTAX.fullmatch(value):
                raise InvalidInput(f"the syntax {shown(value)} is not supported; use docker/dockerfile")
        found[name] = value
    return found.get("escape", "\\")


def _joined(lines: Sequence[str], escape: str) -> Iterator[tuple[int, str]]:
    """Each instruction with its first line's number. Comments and blank lines may stand inside one."""
    start, parts = 0, list[str]()
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        start, trimmed = start or number, line.rstrip(" \t")
        if trimmed.endswith(escape) and not trimmed.endswith(2 * escape):
            parts.append(trimmed[:-1])
        else:
            yield start, "".join((*parts, line))
            start, parts = 0, []
    if "".join(parts).strip():
        yield start, "".join(parts)


def _instruction(place: Place, line: str) -> Instruction:
    word, argument = first_word(line)
    keyword = word.upper()
    with place.blamed():
        if keyword not in _KEYWORDS:
            remedy = _REMEDIES.get(keyword, "docs/building.md lists those that are")
            raise InvalidInput(f"the instruction {shown(word)} is not supported; {remedy}")
    flags: dict[str, str] = {}
    with place.blamed(keyword):
        check_argument(argument)
        while keyword in _FLAGS and argument.startswith("--"):
            flag, argument = first_word(argument)
            name, _, value = flag[2:].partition("=")
            if name not in _FLAGS[keyword]:
                raise InvalidInput(f"the flag {shown('--' + name)} is not supported; do without it")
            if not value or name in flags:
                raise InvalidInput(f"write --{name}=VALUE, once")
            flags[name] = value
        check_argument(argument)
        if keyword in _FLAGS and json_list(argument) is None and _HEREDOC.search(_QUOTED.sub("_", argument)):
            raise InvalidInput("here-documents are not supported; put the text in a file, and COPY that")
    return Instruction(place, keyword, flags, argument)
