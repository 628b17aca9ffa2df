"""The values of a Compose file. Each knows where it was written, so that an error can say."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

from swarm.errors import IgniteError, InvalidInput, error_from_code

T = TypeVar("T")
D = TypeVar("D")

RESET = "!reset"
OVERRIDE = "!override"
MAX_VALUES = 200_000
_CHARACTERS_IN_A_VALUE = 100
_LONGEST_KEY = 200  # it is only for messages, and each value below it has a copy


@dataclass(frozen=True, slots=True)
class Node:
    """A scalar is kept as it was written: what it means depends on its key. Null and absent are false."""

    value: "str | list[Node] | dict[str, Node] | None"
    file: str
    line: int
    key: str = ""  # such as services.web.ports[0]
    tag: str = ""  # RESET or OVERRIDE
    is_plain: bool = False  # without quotes or variables, so that it may be a number
    unset: str = ""  # a variable that it lacked, which is the likely cause of an error in it

    def __bool__(self) -> bool:
        return self.value is not None

    def __getitem__(self, name: str) -> "Node":
        found = self.fields.get(name)
        return Node(None, self.file, self.line, self.key_of(name)) if found is None else found

    def key_of(self, name: str) -> str:
        return (f"{self.key}.{name}" if self.key else name)[:_LONGEST_KEY]

    @property
    def text(self) -> str:
        if isinstance(self.value, list | dict):
            raise self.error("write one value here, not a list or a mapping; quote text that holds ': '")
        return self.value or ""

    @property
    def items(self) -> "list[Node]":
        if isinstance(self.value, str | dict):
            raise self.error("write a list here, with '- ' before each item")
        return self.value or []

    @property
    def texts(self) -> tuple[str, ...]:
        return tuple(item.text for item in self.items)

    @property
    def fields(self) -> "dict[str, Node]":
        if isinstance(self.value, str | list):
            raise self.error("write a mapping here, with KEY: VALUE on each line")
        return self.value or {}

    @property
    def pairs(self) -> dict[str, str]:
        return {name: field.text for name, field in self.fields.items()}

    def read(self, parse: Callable[[str], T], default: D) -> T | D:
        if not self:
            return default
        text = self.text
        try:
            return parse(text)
        except InvalidInput as error:
            raise self.error(f"invalid value {text[:80]!r}: {error}") from None

    def required(self, name: str) -> "Node":
        if not self[name].text:
            raise self.error(f"add `{name}`")
        return self[name]

    def holding(self, value: object) -> "Node":
        """Another value in this place, made of text, lists, dictionaries and nodes."""
        if isinstance(value, Node):
            return value
        if isinstance(value, dict):
            fields = {
                name: each if isinstance(each, Node) else self._part(self.key_of(name)).holding(each)
                for name, each in value.items()
            }
            return replace(self, value=fields, is_plain=False)
        if isinstance(value, list | tuple):
            return replace(self, value=list(map(self._part(self.key).holding, value)), is_plain=False)
        text = None if value is None else str(value)
        return Node(text, self.file, self.line, self.key, self.tag, unset=self.unset)

    def _part(self, key: str) -> "Node":
        return Node(None, self.file, self.line, key, unset=self.unset)

    def updated(self, **fields: object) -> "Node":
        return self.holding({**self.fields, **fields})

    def without(self, *names: str) -> "Node":
        return replace(self, value={name: each for name, each in self.fields.items() if name not in names})

    def located(self, message: str) -> str:
        return f"{self.file}:{self.line}: {self.key}{self.key and ': '}{message}"

    def error(self, message: str) -> InvalidInput:
        cause = self.unset and f" (the variable {self.unset[:80]} is not set)"
        return InvalidInput(self.located(message + cause))

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """For code that knows nothing of files."""
        try:
            yield
        except IgniteError as error:
            raise error_from_code(error.code, self.located(str(error))) from None


class Reading:
    """What all the files of one project share: the warnings, and a bound on how far they may grow."""

    def __init__(self) -> None:
        self.warnings: dict[str, None] = {}
        self._values = 0

    def warn(self, node: Node, message: str) -> None:
        self.warnings[node.located(message)] = None

    def count(self, node: Node, values: int = 1) -> None:
        self._values += values
        if isinstance(node.value, str):
            self._values += len(node.value) // _CHARACTERS_IN_A_VALUE
        if self._values > MAX_VALUES:
            raise node.error(f"the project expands to more than {MAX_VALUES} values; split it up")
