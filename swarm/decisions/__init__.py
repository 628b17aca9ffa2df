"""What the leader does next: pure functions from state and time to commands, each with its reason."""

from typing import NamedTuple

from swarm.commands import AnyCommand


class Decision(NamedTuple):
    command: AnyCommand
    reason: str
