"""A resolved project as a Compose file again, which reads back to the same stack."""

import io
import re
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.scalarstring import DoubleQuotedScalarString

from cli.compose.keys import RULES, Shape
from cli.compose.loader import PARTS
from cli.compose.screening import pattern_under
from cli.compose.tree import Node

# Text that every version of YAML reads as text, when it has no quotes.
_PLAIN = re.compile(r"(?ai)(?!(?:y|n|yes|no|on|off|true|false|null)$)[a-z/][\w./@=-]*(?::[\w./@=-]+)*")


def _data(node: Node, pattern: str) -> object:
    rule = RULES.get(pattern)
    if isinstance(node.value, dict):
        return {name: _data(node[name], pattern_under(pattern, name)) for name in sorted(node.value)}
    if isinstance(node.value, list):
        return [_data(item, f"{pattern}.*") for item in node.value]
    if node.value is None:
        return None
    if rule is Shape.TRUTH:
        return node.value == "true"
    # As in Docker, a dollar sign is doubled, or it would be read as a variable again.
    return int(node.value) if rule is Shape.INTEGER else node.value.replace("$", "$$")


def as_data(root: Node) -> dict[str, object]:
    return {key: _data(root[key], key) for key in ("name", *PARTS) if root[key].value}


def _quoted(data: Any) -> Any:
    if isinstance(data, dict):
        return {_quoted(name): _quoted(value) for name, value in data.items()}
    if isinstance(data, list):
        return list(map(_quoted, data))
    return DoubleQuotedScalarString(data) if isinstance(data, str) and not _PLAIN.fullmatch(data) else data


def as_yaml(root: Node) -> str:
    yaml, text = YAML(pure=True), io.StringIO()
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.width = 1 << 30
    yaml.dump(_quoted(as_data(root)), text)
    return text.getvalue()
