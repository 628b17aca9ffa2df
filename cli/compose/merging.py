"""How a later file changes an earlier one, and how a service changes the one that it extends."""

from collections.abc import Hashable
from dataclasses import replace

from cli.compose.tree import RESET, Node, Reading


def _whole(node: Node) -> Hashable:
    if isinstance(node.value, dict):
        return frozenset((name, _whole(field)) for name, field in node.value.items())
    return tuple(map(_whole, node.value)) if isinstance(node.value, list) else node.value


# By the last key, since a service is merged both by itself and as part of a file.
_REPLACED = ("command", "entrypoint", "test")
_TAKE_NULL = ("environment", "args", "labels")
_IDENTIFIED_BY = {
    "ports": ("host_ip", "published", "target", "protocol"),
    **dict.fromkeys(("volumes", "secrets", "configs", "tmpfs"), ("target",)),
}
_NAMED = ("services", "networks", "volumes", "secrets", "configs", "depends_on")


def _meaning(parent: str, name: str) -> str:
    """A name that the user chose means nothing, even if it is `command`."""
    return "" if parent in _NAMED else "command" if parent in _TAKE_NULL else name


def merged(base: Node, over: Node, name: str = "") -> Node:
    """What is reset stays, with its tag, so that it also hides what earlier files have there."""
    if over.tag or base.tag == RESET or not base or name in _REPLACED:
        return over
    if not over:
        return base
    if isinstance(base.value, dict) and isinstance(over.value, dict):
        changed = {key: merged(base[key], field, _meaning(name, key)) for key, field in over.value.items()}
        return replace(over, value=base.value | changed)
    if isinstance(base.value, list) and isinstance(over.value, list):
        return replace(over, value=_unique([*base.value, *over.value], name))
    return over


def _identity(item: Node, name: str) -> Hashable:
    if name in _IDENTIFIED_BY and isinstance(item.value, dict):
        return tuple(_whole(item[key]) for key in _IDENTIFIED_BY[name])
    return item.value.partition(":")[0] if name == "tmpfs" and isinstance(item.value, str) else _whole(item)


def _unique(items: list[Node], name: str) -> list[Node]:
    return list({_identity(item, name): item for item in items}.values())


def settled(node: Node, reading: Reading, name: str = "") -> Node:
    """Without what is reset, and with the last of the mounts or ports that are in the same place."""
    reading.count(node)
    if isinstance(node.value, dict):
        kept = ((key, field) for key, field in node.value.items() if field.tag != RESET)
        return replace(node, value={key: settled(field, reading, _meaning(name, key)) for key, field in kept})
    if isinstance(node.value, list):
        items = [settled(item, reading) for item in node.value if item.tag != RESET]
        return replace(node, value=_unique(items, name) if name in _IDENTIFIED_BY else items)
    return node
