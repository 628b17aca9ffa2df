"""A record of the API as an indented outline, for `inspect --pretty`. What is not set is left out."""

import shlex
from collections.abc import Iterator, Mapping

from cli.output import printable

_FIRST = ("id", "name")
_USERS_KEYS = ("labels", "addresses", "virtual_addresses")
_VALUE_COLUMN = 24


def _is_set(value: object) -> bool:
    if value == [0, 0]:  # the size of no terminal
        return False
    if isinstance(value, dict):
        return any(map(_is_set, value.values()))
    return value is not False and value not in (None, "", [])


def _field(key: str, value: object) -> str:
    return f"mode={value:04o}" if key == "mode" and isinstance(value, int) else f"{key}={_inline(value)}"


def _inline(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(_field(key, part) for key, part in value.items() if _is_set(part))
    if isinstance(value, list):
        return shlex.join(map(str, value))
    return "yes" if value is True else f"{value:g}" if isinstance(value, float) else str(value)


def outline(record: Mapping[str, object], indent: str = "") -> Iterator[str]:
    for key in sorted(record, key=lambda key: key not in _FIRST):
        value, heading = (
            record[key],
            f"{indent}{key.capitalize().replace('_mib', ' (MiB)').replace('_', ' ')}:",
        )
        if key in _USERS_KEYS and isinstance(value, dict):
            value = [f"{name}={text}" for name, text in value.items()]
        if not _is_set(value):
            continue
        if isinstance(value, dict):
            yield heading
            yield from outline(value, indent + "  ")
        elif isinstance(value, list) and key not in ("command", "entrypoint", "test"):
            yield heading
            yield from (printable(f"{indent}  {_inline(item)}") for item in value)
        else:
            yield printable(f"{heading:{_VALUE_COLUMN}} {_inline(value)}")
