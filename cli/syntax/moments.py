"""Points in time, as `--since` and `--until` take them."""

import contextlib
import re
import time
from datetime import datetime

from cli.syntax.quantities import parse_duration
from swarm.errors import InvalidInput


def parse_moment(text: str) -> float:
    """In seconds since the epoch. As in Docker, a length of time counts back, and the zone is local."""
    if re.fullmatch(r"[0-9]{1,12}(\.[0-9]{1,9})?", text):
        return float(text)
    with contextlib.suppress(InvalidInput):
        return max(0, time.time() - parse_duration(text))
    try:
        return max(0, datetime.fromisoformat(text).timestamp())
    except (ValueError, OverflowError):
        raise InvalidInput("write a time such as 10m (ago), 2025-01-31T14:00:00Z or 1738332000") from None
