"""Docker's placement constraints and preferences, such as node.labels.zone==east."""

import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

from swarm.errors import InvalidInput
from swarm.records import Node

_LABELS = "node.labels."
_ATTRIBUTES = ("node.id", "node.hostname", "node.ip", "node.role", "node.platform.os", "node.platform.arch")
_CONSTRAINT = re.compile(r"\s*([^\s=!]+)\s*(==|!=)\s*([^\s=].*?)\s*")


class Constraint(NamedTuple):
    key: str
    must_equal: bool
    value: str


def _normal_key(key: str) -> str | None:
    """As in Docker, only a label's own name is case-sensitive."""
    if key.lower().startswith(_LABELS) and len(key) > len(_LABELS):
        return _LABELS + key[len(_LABELS) :]
    return key.lower() if key.lower() in _ATTRIBUTES else None


@functools.lru_cache(maxsize=4096)
def parse_constraint(text: str) -> Constraint:
    invalid = f"invalid --constraint {text[:120]!r}"
    match = _CONSTRAINT.fullmatch(text) if len(text) <= 1024 else None
    if match is None:
        raise InvalidInput(f"{invalid}: write KEY==VALUE or KEY!=VALUE, such as node.labels.zone==east")
    key, value = _normal_key(match[1]), match[3].lower()
    if key is None:
        raise InvalidInput(f"{invalid}: the key must be node.labels.NAME, {', '.join(_ATTRIBUTES)}")
    if key == "node.role" and value not in ("manager", "worker"):
        raise InvalidInput(f"{invalid}: the roles are manager and worker, and every node has both")
    return Constraint(
        key, match[2] == "==", "x86_64" if (key, value) == (_ATTRIBUTES[-1], "amd64") else value
    )


def check_preference(key: str) -> None:
    if not (_normal_key(key) or "").startswith(_LABELS):
        raise InvalidInput(f"invalid --placement-pref {key[:120]!r}: write spread=node.labels.NAME")


def _attribute(node: Node, key: str) -> str:
    if key.startswith(_LABELS):
        return node.labels.get(key[len(_LABELS) :], "")
    return {
        "node.id": node.id,
        "node.hostname": node.name,
        "node.ip": node.facts.address,
        "node.platform.os": "linux",
        "node.platform.arch": "x86_64",
    }[key]


def satisfies(node: Node, constraints: Iterable[str]) -> bool:
    return all(
        key == "node.role" or (_attribute(node, key).lower() == value) == must_equal
        for key, must_equal, value in map(parse_constraint, constraints)
    )


def zone_of(node: Node, spread_over: Iterable[str]) -> tuple[str, ...]:
    """Nodes without a label form a group of their own."""
    return tuple(node.labels.get(key[len(_LABELS) :], "") for key in spread_over)
