"""Commands, signals and restart policies."""

import re
import shlex

from swarm.errors import InvalidInput
from swarm.signals import signal_number
from swarm.specs import RestartPolicy


def parse_words(text: str) -> tuple[str, ...]:
    """Split as a shell would, with nothing expanded."""
    try:
        return tuple(shlex.split(text))
    except ValueError:
        raise InvalidInput("close its quotes, and do not end it with a backslash") from None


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
