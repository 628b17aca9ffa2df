"""Quotes, escapes and variables in a Dockerfile's words. No shell is involved."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from agent.images import limits
from swarm.errors import InvalidInput

_NAME = re.compile(r"[0-9]+|\w+|[@*#?$!-]")
_OPERATOR = re.compile(r":?[-+?]|##?|%%?|//?|(?=\})")
_MAX_DEPTH = 32
_MAX_MATCHING_STEPS = 10**8


def first_word(text: str) -> tuple[str, str]:
    first, *rest = text.split(maxsplit=1) or [""]
    return first, "".join(rest).strip()


def json_list(text: str) -> list[str] | None:
    """None if the text is in the shell form."""
    try:
        words = json.loads(text)
    except (ValueError, RecursionError):
        return None
    if not isinstance(words, list):
        return None
    if not all(isinstance(word, str) and not re.search("[\0\ud800-\udfff]", word) for word in words):
        raise InvalidInput("put only strings in its list, without a NUL")
    return words


class Scope(NamedTuple):
    variables: Mapping[str, str]
    escape: str = "\\"

    def expand(self, text: str) -> str:
        """Takes quotes and escapes out, and puts variables in."""
        return _Reader(self, text).read_until("")

    def split(self, text: str) -> list[str]:
        """The words as they are written."""
        escape = re.escape(self.escape)
        quoted = rf""""(?:{escape}.|[^"{escape}])*+"|'[^']*+'"""
        word = re.compile(rf"""(?:{escape}.?|{quoted}|\$\{{[^}}]*+\}}|[^\s"'])++""", re.DOTALL)
        if word.sub("", text).strip():
            raise InvalidInput("close its quotes")
        return word.findall(text)

    def words(self, text: str) -> list[str]:
        return [self.expand(word) for word in self.split(text)]


class _Reader:
    def __init__(self, scope: Scope, text: str) -> None:
        self._scope = scope
        self._text = text
        self._position = 0
        self._depth = 0

    def _peek(self) -> str:
        return self._text[self._position : self._position + 1]

    def _take(self) -> str:
        character = self._peek()
        self._position += len(character)
        return character

    def _match(self, pattern: re.Pattern[str]) -> str | None:
        if match := pattern.match(self._text, self._position):
            self._position = match.end()
        return match and match[0]

    def read_until(self, end: str, *, is_pattern: bool = False) -> str:
        result = ""
        for piece in self._pieces(end, is_pattern):
            result += piece
            if len(result) > limits.RUN_CONFIG_BYTES:
                raise InvalidInput(f"keep its values below {limits.RUN_CONFIG_BYTES // 1024} KiB")
        return result

    def _pieces(self, end: str, is_pattern: bool) -> Iterator[str]:
        escape = self._scope.escape
        while (character := self._take()) != end:
            if not character:
                raise InvalidInput("close its quotes" if end in "\"'" else f"add the missing {end!r}")
            if end == "'":
                yield character
            elif character == "$":
                yield self._variable()
            elif end == '"':
                is_escape = character == escape and self._peek() in ('"', "$", escape)
                yield self._take() if is_escape else character
            elif character == escape:
                yield "\\" * is_pattern + self._take()
            else:
                yield self.read_until(character) if character in "\"'" else character

    def _variable(self) -> str:
        if self._peek() != "{":
            name = self._match(_NAME)
            return self._scope.variables.get(name, "") if name else "$"
        self._take()
        name, operator = self._match(_NAME), self._match(_OPERATOR)
        self._depth += 1
        if name is None or operator is None or self._depth > _MAX_DEPTH:
            raise InvalidInput("write variables like ${NAME}, ${NAME:-default} or ${NAME%suffix}")
        value = self._modified(name, operator)
        self._depth -= 1
        return value

    def _modified(self, name: str, operator: str) -> str:
        value = self._scope.variables.get(name, "")
        if operator.startswith("/"):
            pattern, replacement = (
                _pattern(self.read_until("/", is_pattern=True), value),
                self.read_until("}"),
            )
            return pattern.sub(lambda _: replacement, value, count=0 if operator == "//" else 1)
        if operator.startswith(("#", "%")):
            return _trimmed(value, operator, _pattern(self.read_until("}", is_pattern=True), value))
        word = self.read_until("}")
        is_set = bool(value) if operator.startswith(":") else name in self._scope.variables
        if operator.endswith("+"):
            return word if is_set else ""
        if operator.endswith("?") and not is_set:
            raise InvalidInput(f"give {name} a value" + (f" ({word[:200]!r})" if word else ""))
        return value if is_set else word


def _pattern(text: str, value: str) -> re.Pattern[str]:
    wildcards = {"*": ".*", "?": "."}
    pieces = [wildcards.get(piece) or re.escape(piece[-1]) for piece in re.findall(r"(?s)\\?.", text)]
    if len(value) ** min(pieces.count(".*") + 1, 32) > _MAX_MATCHING_STEPS:
        raise InvalidInput("use fewer '*' on so long a value")
    return re.compile("".join(pieces), re.DOTALL)


def _trimmed(value: str, operator: str, pattern: re.Pattern[str]) -> str:
    lengths = range(len(value) + 1)
    for length in reversed(lengths) if len(operator) == 2 else lengths:
        if operator[0] == "#" and pattern.fullmatch(value, 0, length):
            return value[length:]
        if operator[0] == "%" and pattern.fullmatch(value, len(value) - length):
            return value[: len(value) - length]
    return value
