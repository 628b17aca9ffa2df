"""Variables in values: $NAME, ${NAME}, the forms with -, + and ?, nested at will, and $$."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace

from cli.compose.tree import Node, Reading
from swarm.errors import InvalidInput

MAX_NESTING = 32
MAX_LENGTH = 1 << 20

_NAME = "[A-Za-z_][A-Za-z0-9_]*"
# Any other dollar sign stands for itself.
_USE = re.compile(rf"\$(?:(?P<dollar>\$)|(?P<bare>{_NAME})|\{{(?:(?P<name>{_NAME})(?P<form>\}}|:?[-+?]))?)")
_BRACE = re.compile("[{}]")
_MALFORMED = "write a variable as ${NAME} or ${NAME:-DEFAULT}, and a dollar sign as $$"


def _closing_brace(text: str, start: int) -> int:
    depth = 1
    for brace in _BRACE.finditer(text, start):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return brace.start()
    raise InvalidInput(f"a '${{' is not closed; {_MALFORMED}")


def substitute(
    text: str, variables: Mapping[str, str], on_unset: Callable[[str], None], depth: int = 0
) -> str:
    if depth > MAX_NESTING:
        raise InvalidInput(f"variables are nested more than {MAX_NESTING} deep; use fewer")

    def with_fallback(name: str, form: str, rest: str) -> str:
        is_set = bool(variables.get(name)) if form.startswith(":") else name in variables
        if form.endswith("+"):
            return substitute(rest, variables, on_unset, depth + 1) if is_set else ""
        if is_set:
            return variables[name]
        fallback = substitute(rest, variables, on_unset, depth + 1)
        if form.endswith("?"):
            why = fallback[:300] or "set it in the shell or in .env"
            raise InvalidInput(f"the variable {name[:80]} is required: {why}")
        return fallback

    parts, position, length = [], 0, 0
    while use := _USE.search(text, position):
        parts.append(text[position : use.start()])
        position, name = use.end(), use["bare"] or use["name"]
        if use["dollar"]:
            parts.append("$")
        elif not name:
            raise InvalidInput(_MALFORMED)
        elif use["form"] in (None, "}"):
            if name not in variables:
                on_unset(name)
            parts.append(variables.get(name, ""))
        else:
            end = _closing_brace(text, position)
            parts.append(with_fallback(name, use["form"], text[position:end]))
            position = end + 1
        if (length := length + len(parts[-1])) > MAX_LENGTH:
            raise InvalidInput(f"its variables expand to more than {MAX_LENGTH >> 20} MiB; shorten them")
    return "".join(parts) + text[position:]


def substituted(node: Node, variables: Mapping[str, str], reading: Reading) -> Node:
    unset: list[str] = []
    with node.blamed():
        result = node.holding(substitute(node.text, variables, unset.append))
    for name in unset:
        reading.warn(node, f"the variable {name[:80]} is not set, so it is empty")
    return replace(result, unset=unset[0]) if unset else result


def interpolated(node: Node, variables: Mapping[str, str], reading: Reading, key: str = "") -> Node:
    """Keys are left alone. What an alias shares is copied, so that each value knows its own key."""
    if node.key != key:
        node = replace(node, key=key)
    if isinstance(node.value, dict):
        fields = node.value.items()
        node = replace(
            node, value={n: interpolated(f, variables, reading, node.key_of(n)) for n, f in fields}
        )
    elif isinstance(node.value, list):
        items = enumerate(node.value)
        node = replace(node, value=[interpolated(i, variables, reading, f"{key}[{n}]") for n, i in items])
    elif "$" in node.text:
        node = substituted(node, variables, reading)
    reading.count(node)
    return node
