"""YAML text as trees. They are built from the parser's events, so nothing is constructed or expanded."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.reader import Reader, ReaderError

from cli.compose.tree import MAX_VALUES, OVERRIDE, RESET, Node
from swarm.errors import InvalidInput

MAX_DEPTH = 50

_NULLS = ("", "~", "null", "Null", "NULL")
_STANDARD = "tag:yaml.org,2002:"
_TEXT_TAGS = ("!", f"{_STANDARD}str")
_OTHER_TAGS = ("", RESET, OVERRIDE, *(_STANDARD + n for n in ("int", "float", "bool", "null", "map", "seq")))


class _TabsAsSpaces(Reader):
    """YAML lets a tab separate, but the scanner knows only spaces. So it looks at a copy that has those.

    Values are still cut from the text itself, with their tabs.
    """

    copy = ""

    def peek(self, index: int = 0) -> str:
        return self.copy[self.pointer + index]


def _without_separating_tabs(line: str) -> str:
    content = line.lstrip(" \t")
    kept = len(line) - len(content) if content and not content.startswith("#") else 0
    return line[:kept] + line[kept:].replace("\t", " ")


def _events(text: str) -> Iterator[Any]:
    yaml = YAML(typ="safe", pure=True)
    yaml.Reader = _TabsAsSpaces
    yaml.reader.copy = "\n".join(map(_without_separating_tabs, text.split("\n"))) + "\0"
    yield from yaml.parse(text)


class _Builder:
    """An alias shares its anchor's node, and is counted as the copy that it will become."""

    def __init__(self, stream: Iterator[Any], file: str) -> None:
        self._stream = stream
        self._file = file
        self._anchors: dict[str, tuple[Node, int, int]] = {}  # with its values and its height
        self._values = 0
        self._deepest = 0

    def documents(self) -> list[Node]:
        starts = (event for event in self._stream if isinstance(event, events.DocumentStartEvent))
        return [self._node(next(self._stream), "", 0) for _ in starts]

    def _grow(self, place: Node, values: int, depth: int) -> None:
        self._values += values
        self._deepest = max(self._deepest, depth)
        if self._values > MAX_VALUES:
            raise place.error(f"with its aliases, the file has more than {MAX_VALUES} values; use fewer")
        if depth > MAX_DEPTH:
            raise place.error(f"it is nested more than {MAX_DEPTH} deep; flatten it")

    def _node(self, event: Any, key: str, depth: int) -> Node:
        place = Node(None, self._file, event.start_mark.line + 1, key)
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise place.error(f"the alias *{event.anchor[:80]} must come after all of its anchor")
            node, values, height = self._anchors[event.anchor]
            self._grow(place, values, depth + height)
            return node
        if (tag := event.tag or "") not in (*_TEXT_TAGS, *_OTHER_TAGS):
            raise place.error(f"the tag {tag[:80]} means nothing here; quote text that starts with '!'")
        values, deepest, self._deepest = self._values, self._deepest, depth
        self._grow(place, 1, depth)
        node = replace(self._content(event, place, depth), tag=tag if tag in (RESET, OVERRIDE) else "")
        if event.anchor:
            self._anchors[event.anchor] = node, self._values - values, self._deepest - depth
        self._deepest = max(deepest, self._deepest)
        return node

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self._stream), events.CollectionEndEvent):
            yield event

    def _content(self, event: Any, place: Node, depth: int) -> Node:
        if isinstance(event, events.MappingStartEvent):
            return replace(place, value=self._mapping(place, depth + 1))
        if isinstance(event, events.SequenceStartEvent):
            members = enumerate(self._members())
            return replace(place, value=[self._node(e, f"{place.key}[{n}]", depth + 1) for n, e in members])
        if re.search("[\ud800-\udfff]", event.value):
            raise place.error(r"half a surrogate pair is no character; write it as \UXXXXXXXX")
        is_plain = not event.style and event.tag not in _TEXT_TAGS
        return replace(
            place, value=None if is_plain and event.value in _NULLS else event.value, is_plain=is_plain
        )

    def _mapping(self, place: Node, depth: int) -> dict[str, Node]:
        own: dict[str, Node] = {}
        merged: dict[str, Node] = {}
        for event in self._members():
            name = self._node(event, place.key, depth)
            if not isinstance(name.value, str):
                raise name.error("a key must be text; quote a value that starts with '{' or '['")
            value = self._node(next(self._stream), place.key_of(name.value), depth)
            if name.value == "<<" and name.is_plain:
                for source in value.items if isinstance(value.value, list) else [value]:
                    merged = source.fields | merged
            elif name.value in own:
                raise name.error(f"{name.value[:80]} is on line {own[name.value].line} already; keep one")
            else:
                own[name.value] = replace(value, line=name.line)
        return merged | own


def _remedy(problem: str, text: str) -> str:
    if "'\\t'" in problem:
        return "indent with spaces"
    before, found, _ = text.partition("\N{NO-BREAK SPACE}")
    line = before.count("\n") + 1
    return f"retype the no-break space on line {line}" if found else "check indentation and quotes"


def parse_documents(text: str, file: str) -> list[Node]:
    try:
        return _Builder(_events(text), file).documents()
    except MarkedYAMLError as error:
        line = (error.problem_mark or error.context_mark).line + 1
        begun = f", {error.context} from line {error.context_mark.line + 1}" if error.context_mark else ""
        remedy = _remedy(str(error.problem), text)
        raise InvalidInput(
            f"{file}:{line}: this is not valid YAML: {error.problem}{begun}; {remedy}"
        ) from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InvalidInput(f"{file}:{line}: YAML allows no control character; remove it") from None
    except (AssertionError, ValueError, OverflowError):  # the library's answer to these two
        raise InvalidInput(
            f"{file}: a %YAML version or an escape in it is out of range; correct it"
        ) from None
