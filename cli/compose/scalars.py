"""What a scalar means to Docker Compose: YAML 1.2, except that 0755 is octal and 1_000 is a number."""

import re
from decimal import Decimal

from cli.compose.tree import Node
from swarm.errors import InvalidInput

_TRUTH = {
    **dict.fromkeys(("true", "yes", "y", "on"), True),
    **dict.fromkeys(("false", "no", "n", "off"), False),
}
_INTEGER = re.compile(r"(?i)[-+]?(?:0x[0-9a-f]+|0o[0-7]+|0b[01]+|(0[0-7]*)|[1-9][0-9]*)")
_FLOAT = re.compile(r"[-+]?(?:\.[0-9]+|[0-9]+(?:\.[0-9]*)?)(?:[eE][-+]?[0-9]+)?")
_LONGEST_NUMBER = 400


def number_of(node: Node) -> int | float | None:
    text = node.text
    if not node.is_plain or text.startswith("_") or len(text) > _LONGEST_NUMBER:
        return None
    digits = text.replace("_", "")
    if match := _INTEGER.fullmatch(digits):
        whole = int(digits, 8 if match[1] else 0)
        if -(1 << 63) <= whole < 1 << 64:
            return whole
    if _FLOAT.fullmatch(digits) and abs(float(digits)) != float("inf"):
        return float(digits)
    return None


def _as_go_prints(number: float) -> str:
    shortest = Decimal(repr(number)).normalize()
    if -4 <= (exponent := shortest.adjusted()) < 6:
        return f"{shortest:f}"
    return f"{shortest.scaleb(-exponent):f}e{exponent:+03d}"


def as_compose_reads(node: Node) -> str:
    """For a key that takes any scalar, such as a variable of the environment."""
    if (number := number_of(node)) is not None:
        return str(number) if isinstance(number, int) else _as_go_prints(number)
    if node.is_plain and node.text in ("True", "TRUE", "False", "FALSE"):
        return node.text.lower()
    return node.text


def parse_truth(text: str) -> bool:
    """Where only a truth value makes sense, Compose also takes YAML 1.1's words."""
    if text.lower() not in _TRUTH:
        raise InvalidInput("write true or false")
    return _TRUTH[text.lower()]


def is_true(node: Node) -> bool:
    return node.read(parse_truth, False)
