"""Holds a project against the table of keys. What passes has the shapes that the table gives."""

import difflib
from dataclasses import replace

from cli.compose.keys import RULES, Ignored, Only, Refused, Rule, Shape
from cli.compose.scalars import as_compose_reads, is_true
from cli.compose.tree import Node, Reading
from cli.syntax.quantities import parse_count


def pattern_under(pattern: str, name: str) -> str:
    prefix = pattern and f"{pattern}."
    return f"{prefix}*" if f"{prefix}*" in RULES else prefix + name


def _asks_for_nothing(node: Node) -> bool:
    return node.text.lower() in ("", "false", "no", "off") if isinstance(node.value, str) else not node.value


def _is_left_out(node: Node, rule: Rule) -> bool:
    """Empty text, as `${PLATFORM:-}` gives, asks for the default."""
    return not node or (node.value == "" and (rule is Shape.TEXT or isinstance(rule, Only)))


def _unknown(node: Node, pattern: str, name: str) -> Exception:
    known = [key.rpartition(".")[2] for key in RULES if key.rpartition(".")[0] == pattern]
    if close := difflib.get_close_matches(name[:80], known, 1, 0.75):
        return node.error(f"there is no such key; did you mean {close[0]}?")
    remedy = "check its spelling and its indentation" if pattern else "a service goes under `services`"
    return node.error(f"there is no such key; {remedy}, and a key of your own starts with x-")


def _fields(node: Node, pattern: str, reading: Reading) -> dict[str, Node]:
    kept = {}
    for name, field in node.fields.items():
        inner = pattern_under(pattern, name)
        is_named = inner.endswith("*") and inner != f"{pattern}.{name}"
        rule = RULES.get(inner) if is_named or "." not in name else None
        if rule is None:
            if not name.startswith("x-"):
                raise _unknown(field, pattern, name)
        elif isinstance(rule, Ignored | Refused):
            _report(field, rule, reading)
        elif is_named or not _is_left_out(field, rule):
            kept[name] = screened(field, reading, inner)
    return kept


def _report(node: Node, rule: Ignored | Refused, reading: Reading) -> None:
    if _asks_for_nothing(node):
        return
    if isinstance(rule, Refused):
        raise node.error(f"it is not supported: {rule.reason}")
    reading.warn(node, f"it is ignored: {rule.reason}")


def _scalar(node: Node, rule: Rule) -> Node:
    if rule is Shape.TRUTH:
        return node.holding(str(is_true(node)).lower())
    if rule is Shape.INTEGER:
        number = node.holding(as_compose_reads(node))
        return node.holding(number.read(lambda text: parse_count(text, -(2**31)), 0))
    if isinstance(rule, Only) and node.text not in rule.values.split():
        why = f": {rule.reason}" if rule.reason else ""
        raise node.error(
            f"{node.text[:80]!r} is not supported{why}; write {' or '.join(rule.values.split())}"
        )
    return node.holding(node.text)


def screened(node: Node, reading: Reading, pattern: str = "") -> Node:
    """Without the keys that are ignored, null, empty, or the user's own."""
    rule = RULES.get(pattern, Shape.MAPPING)
    if rule is Shape.MAPPING:
        return replace(node, value=_fields(node, pattern, reading))
    if rule is Shape.LIST:
        return node.holding([screened(item, reading, f"{pattern}.*") for item in node.items])
    if rule is Shape.TEXTS:
        return node.holding([item.holding(item.text) for item in node.items])
    return node if rule is Shape.PAIRS else _scalar(node, rule)
