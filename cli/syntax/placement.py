"""Preferences for where replicas run. Constraints are stored as text, and read by `swarm.constraints`."""

from swarm.errors import InvalidInput


def parse_preference(text: str) -> str:
    strategy, _, label = text.partition("=")
    if strategy != "spread" or not label:
        raise InvalidInput("write spread=node.labels.KEY")
    return label
