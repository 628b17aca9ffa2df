"""Secrets and configs: NAME, or source=,target=,uid=,gid=,mode=."""

import re

from cli.syntax.fields import split_fields
from cli.syntax.quantities import parse_count
from swarm.errors import InvalidInput
from swarm.specs import FileGrant

_HIGHEST_ID = 2**32 - 2


def parse_mode(text: str) -> int:
    mode = re.fullmatch(r"(?:0o?)?([0-7]{1,3})", text)
    if mode is None:
        raise InvalidInput("write the mode in octal, such as 0400")
    return int(mode[1], 8)


def parse_owner(text: str) -> int:
    return parse_count(text, 0, _HIGHEST_ID)


def parse_grant(text: str) -> FileGrant:
    keys = ("source", "target", "uid", "gid", "mode")
    fields = dict(split_fields(text, keys, {"src": "source"})) if "=" in text else {"source": text}
    if not fields.get("source"):
        raise InvalidInput("write NAME, or source=NAME,target=FILE")
    return FileGrant(
        source=fields["source"],
        target=fields.get("target", ""),
        uid=parse_owner(fields.get("uid", "0")),
        gid=parse_owner(fields.get("gid", "0")),
        mode=parse_mode(fields.get("mode", "0444")),
    )
