"""Commands, signals and restart policies."""

import re
import shlex
import signal

from swarm.errors import InvalidInput
from swarm.specs import RestartPolicy

_FIRST_REALTIME, _LAST_REALTIME = 34, 64
_SIGNALS = {
    **{name.removeprefix("SIG"): number.value for name, number in signal.Signals.__members__.items()},
    **{f"RTMIN+{offset}": _FIRST_REALTIME + offset for offset in range(1, 16)},
    **{f"RTMAX-{offset}": _LAST_REALTIME - offset for offset in range(1, 15)},
    **{str(number): number for number in range(1, _LAST_REALTIME + 1)},
}


def parse_words(text: str) -> tuple[str, ...]:
    """Split as a shell would, with nothing expanded."""
    try:
        return tuple(shlex.split(text))
    except ValueError:
        raise InvalidInput("close its quotes, and do not end it with a backslash") from None


def parse_signal(text: str) -> int:
    if number := _SIGNALS.get(text.upper().removeprefix("SIG")):
        return number
    raise InvalidInput(f"write a signal's name, such as TERM or SIGHUP, or a number up to {_LAST_REALTIME}")


def parse_restart(text: str) -> RestartPolicy | None:
    if text == "no":
        return None
    if text in ("always", "unless-stopped"):
        return RestartPolicy(condition="any")
    if match := re.fullmatch(r"on-failure(?::([0-9]{1,9}))?", text):
        return RestartPolicy(condition="on-failure", max_attempts=int(match[1] or 0))
    raise InvalidInput("write no, always, unless-stopped, on-failure or on-failure:ATTEMPTS")
