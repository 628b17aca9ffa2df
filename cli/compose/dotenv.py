"""`.env` and `env_file`. Unlike the files of `ign run --env-file`, they have quotes and variables."""

import re
from collections import ChainMap
from collections.abc import Mapping

from cli.compose.interpolation import substituted
from cli.compose.tree import Node, Reading

_GAP = re.compile(r"(?:[\s\ufeff]++|#.*+)*+")  # files that were joined by `cat` have marks in the middle
_NAME = re.compile(r"(?:export[^\S\n]++)?([\w.\[\]-]++)[^\S\n]*+(?:([=:])[^\S\n]*+|$)", re.MULTILINE)
_QUOTED = {quote: re.compile(rf"(?s){quote}((?:[^{quote}\\]++|\\.)*+){quote}") for quote in "'\""}
_REST_OF_LINE = re.compile(".*")
_ESCAPE = re.compile(r'\\([abfnrtv$"\\]|0[0-3][0-7]{2})')
_ESCAPED = dict(zip('abfnrtv$"\\', [*"\a\b\f\n\r\t\v", "$$", '"', "\\"], strict=True))


def _unescaped(escape: re.Match[str]) -> str:
    return _ESCAPED.get(escape[1]) or chr(int(escape[1], 8)).replace("$", "$$")


def _value(text: str, start: int, place: Node) -> tuple[str, int]:
    """With its variables still to be substituted, and where it ends."""
    quote = text[start : start + 1]
    if quote not in _QUOTED:
        line = _REST_OF_LINE.match(text, start)
        assert line
        return line[0].partition(" #")[0].rstrip(), line.end()
    quoted = _QUOTED[quote].match(text, start)
    if quoted is None:
        raise place.error(f"its {quote} is not closed; add one at the end of the value")
    if quote == "'":
        return quoted[1].replace("\\'", "'").replace("$", "$$"), quoted.end()
    return _ESCAPE.sub(_unescaped, quoted[1]), quoted.end()


def parse_dotenv(
    text: str, file: str, outer: Mapping[str, str], reading: Reading, earlier: Mapping[str, str] = {}
) -> dict[str, str]:
    """Goes on from the `earlier` files. A variable is looked up in `outer`, and then in the lines above."""
    found = dict(earlier)
    known = ChainMap(dict(outer), found)
    position, counted, line = 0, 0, 1
    while (gap := _GAP.match(text, position)) and (start := gap.end()) < len(text):
        line, counted = line + text.count("\n", counted, start), start
        entry = _NAME.match(text, start)
        if entry is None:
            # The line is not quoted, as it may be part of a password or a key.
            raise Node(None, file, line).error("write NAME=VALUE, and quote a value that has several lines")
        place, position = Node(None, file, line, entry[1]), entry.end()
        if entry[2]:
            template, position = _value(text, position, place)
            place = substituted(place.holding(template), known, reading)
            found[entry[1]] = place.text
        elif entry[1] in outer:
            found[entry[1]] = outer[entry[1]]
        reading.count(place)
    return found
