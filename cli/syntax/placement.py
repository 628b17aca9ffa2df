"""Where replicas may run."""

import re

from swarm.errors import InvalidInput


def parse_constraint(text: str) -> str:
    """Without spaces around the operator, so that equal constraints are equal text."""
    match = re.fullmatch(r"([^\s=!]+)\s*(==|!=)\s*([^\s=].*)", text.strip())
    if match is None:
        raise InvalidInput("write KEY==VALUE or KEY!=VALUE, such as node.labels.zone==east")
    return "".join(match.groups())


def parse_preference(text: str) -> str:
    strategy, _, label = text.partition("=")
    if strategy != "spread" or not label:
        raise InvalidInput("write spread=node.labels.KEY")
    return label
