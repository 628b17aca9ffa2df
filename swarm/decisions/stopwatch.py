from collections.abc import Hashable

_FORGET_AFTER = 60


class Stopwatch:
    """How long this leader has known of something, by its own monotonic clock.

    A new leader starts from zero, so a wait may last longer than it has to, but is never cut short.
    """

    def __init__(self, now: float) -> None:
        self._now = now
        self._seen: dict[Hashable, tuple[float, float]] = {}  # first and last

    def take_turn(self, now: float) -> None:
        if now // _FORGET_AFTER != self._now // _FORGET_AFTER:
            self._seen = {key: seen for key, seen in self._seen.items() if now - seen[1] < _FORGET_AFTER}
        self._now = now

    def since(self, *key: Hashable) -> float:
        first = self._seen.get(key, (self._now,))[0]
        self._seen[key] = first, self._now
        return self._now - first
