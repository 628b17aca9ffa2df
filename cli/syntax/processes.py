"""Commands, signals and restart policies."""

import re

from swarm.errors import InvalidInput
from swarm.signals import signal_number
from swarm.specs import RestartPolicy

_SPACES = " \t\r\n"
_QUOTED = r"""'[^']*+'|"(?:\\.|[^"\\])*+"|\\."""
_WORD = re.compile(rf"""(?s)(?:{_QUOTED}|[^{_SPACES}'"\\])++""")
_QUOTED_OR_OPERATOR = re.compile(rf"(?s){_QUOTED}|((?<!\S)[0-9]++>|[;&|<>])")
_ESCAPED = {"n": "\n", "t": "\t"}


def _unquoted(piece: re.Match[str]) -> str:
    if piece[0].startswith("'"):
        return piece[0][1:-1]
    text = piece[0][1:-1] if piece[0].startswith('"') else piece[0]
    return re.sub(r"(?s)\\(.)", lambda escape: _ESCAPED.get(escape[1], escape[1]), text)


def parse_words(text: str) -> tuple[str, ...]:
    """Nothing is expanded. As in Docker and unlike in a shell, a backslash escapes all in double quotes."""
    if _WORD.sub("", text).strip(_SPACES):
        raise InvalidInput("close its quotes, and do not end it with a backslash")
    return tuple(re.sub(f"(?s){_QUOTED}", _unquoted, word) for word in _WORD.findall(text))


def split_at_operator(text: str) -> tuple[str, str]:
    """The second part begins with the first thing that only a shell could carry out, such as && or 2>."""
    start = next((found.start() for found in _QUOTED_OR_OPERATOR.finditer(text) if found[1]), len(text))
    return text[:start], text[start:]


def parse_signal(text: str) -> int:
    if number := signal_number(text):
        return number
    raise InvalidInput("write a signal's name, such as TERM or SIGHUP, or its number")


def parse_restart(text: str) -> RestartPolicy | None:
    if text == "no":
        return None
    if text in ("always", "unless-stopped"):
        return RestartPolicy(condition="any")
    if match := re.fullmatch(r"on-failure(?::([0-9]{1,9}))?", text):
        return RestartPolicy(condition="on-failure", max_attempts=int(match[1] or 0))
    raise InvalidInput("write no, always, unless-stopped, on-failure or on-failure:ATTEMPTS")
