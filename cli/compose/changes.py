"""Says what a deployment changed, or would change."""

from collections.abc import Iterator, Sequence

import msgspec

from cli.output import printable
from swarm.api.stacks import FieldChange, StackChange

_DONE = {
    "create": "created",
    "update": "updated",
    "restart": "restarted",
    "remove": "removed",
    "keep": "kept, as it is in use",
}
_LONGEST_VALUE = 200


def _shown(value: object) -> str:
    text = value if isinstance(value, str) and value else msgspec.json.encode(value).decode()
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."


def _lines(change: FieldChange) -> Iterator[str]:
    old, new = change.old, change.new
    if change.field in ("env", "ports", "mounts", "networks", "secrets", "configs"):
        assert isinstance(old, list) and isinstance(new, list)
        before, after = ({msgspec.json.encode(item): item for item in items} for items in (old, new))
        if before.keys() != after.keys():
            yield from (f"{change.field}: - {_shown(before[key])}" for key in before if key not in after)
            yield from (f"{change.field}: + {_shown(after[key])}" for key in after if key not in before)
            return
    yield f"{change.field}: {_shown(old)} -> {_shown(new)}"


def print_changes(changes: Sequence[StackChange], *, dry_run: bool = False) -> None:
    """Only a dry run shows values, since an environment may hold passwords, and the output go to a log."""
    for change in changes:
        heading = f"{change.kind} {change.name} {'would be ' * dry_run}{_DONE[change.action]}"
        if change.fields and not dry_run:
            heading += f": {', '.join(field.field for field in change.fields)}"
        print(printable(heading), flush=True)
        for field in change.fields if dry_run else ():
            for line in _lines(field):
                print(f"  {printable(line)}")
    if not changes:
        print("nothing differs", flush=True)
