"""Time as the protocol counts it."""

from collections.abc import Callable

_TOLERATED_LATENESS = 0.1


class AwakeClock:
    """Runs only while this node does.

    After a stall, the peers' messages are waiting unread. Counting the stall would take that for their
    silence, and depose a healthy leader. Safety rests on no clock, so losing time costs nothing.
    """

    def __init__(self, source: Callable[[], float]) -> None:
        self._source = source
        self._last_reading = source()
        self.now = 1.0  # pysyncobj takes a deadline of 0 to be in the past
        self._limit = self.now

    def advance(self) -> None:
        reading = self._source()
        self.now = min(self.now + reading - self._last_reading, self._limit)
        self._last_reading = reading

    def expect_step_in(self, seconds: float) -> None:
        self._limit = self.now + seconds + _TOLERATED_LATENESS
