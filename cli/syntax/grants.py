"""Secrets and configs: NAME, or source=,target=,uid=,gid=,mode=."""

import re

from cli.syntax.fields import split_fields
from cli.syntax.quantities import parse_count
from swarm.errors import InvalidInput
from swarm.specs import FileGrant

_HIGHEST_ID = 2**32 - 2


def parse_grant(text: str) -> FileGrant:
    keys = ("source", "target", "uid", "gid", "mode")
    fields = dict(split_fields(text, keys, {"src": "source"})) if "=" in text else {"source": text}
    if not fields.get("source"):
        raise InvalidInput("write NAME, or source=NAME,target=FILE")
    mode = re.fullmatch(r"(?:0o?)?([0-7]{1,3})", fields.get("mode", "0444"))
    if mode is None:
        raise InvalidInput("write the mode in octal, such as 0400")
    return FileGrant(
        source=fields["source"],
        target=fields.get("target", ""),
        uid=parse_count(fields.get("uid", "0"), 0, _HIGHEST_ID),
        gid=parse_count(fields.get("gid", "0"), 0, _HIGHEST_ID),
        mode=int(mode[1], 8),
    )
