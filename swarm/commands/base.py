import msgspec

from swarm.state import State


class Command(msgspec.Struct, frozen=True, kw_only=True, tag=True, gc=False):
    """One change to the state. The class's name is its tag in the log, so it is never renamed."""

    def apply(self, state: State, now: float) -> None:
        """Changes the state, or raises an IgniteError before changing anything.

        `now` is the proposer's clock, read from the log entry. A command may be applied long after it
        was decided, so it checks again whatever it depends on.
        """
        raise TypeError(f"{type(self).__name__} does not say what it changes")
