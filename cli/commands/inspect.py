import base64
import contextlib
from collections.abc import Sequence

import click

from cli.client import Client, agent, segment
from cli.completion import completer, names_argument
from cli.outline import outline
from cli.output import complain, json_option, print_json
from swarm.errors import NotFound

_KINDS = ("vm", "service", "node", "image", "network", "volume", "secret", "config")

pretty_option = click.option("--pretty", is_flag=True, help="Print an outline for people, and not JSON.")


def _find(client: Client, name: str, kinds: Sequence[str]) -> dict[str, object]:
    found = []
    for kind in kinds:
        with contextlib.suppress(NotFound):
            record = client.get(f"/{kind}s/{segment(name)}", dict[str, object])
            # A service named "db" comes before a VM whose id happens to start with those letters.
            if record["name"] in (name, f"{name}:latest"):
                return record
            found.append(record)
    if not found:
        what = kinds[0].replace("vm", "VM") if len(kinds) == 1 else "VM or other object"
        raise NotFound(f"no such {what}: {name!r}; check the name or the id")
    return found[0]


def _as_outline(record: dict[str, object]) -> str:
    if isinstance(data := record.get("data"), str):
        record = {**record, "data": base64.b64decode(data).decode(errors="replace").splitlines()}
    return "\n".join(outline(record))


def print_records(names: tuple[str, ...], kinds: Sequence[str], *, pretty: bool = False) -> None:
    client, records = agent(), []
    for name in names:
        try:
            records.append(_find(client, name, kinds))
        except NotFound as error:
            complain(str(error))
    if records:
        print("\n\n".join(map(_as_outline, records))) if pretty else print_json(records)
    if len(records) < len(names):
        raise click.exceptions.Exit(1)


@click.command()
@click.option(
    "--type", "kind", type=click.Choice([*_KINDS, "container", "task"]), help="Look only among these."
)
@json_option
@names_argument("NAME", completer("/vms?all=1", *(f"/{kind}s" for kind in _KINDS[1:])))
def inspect(kind: str | None, as_json: bool, names: tuple[str, ...]) -> None:
    """Show anything that has a name or an id in full, always as a JSON array.

    \b
    ign inspect web.1
    ign inspect --type volume data
    """
    print_records(names, [kind if kind in _KINDS else "vm"] if kind else _KINDS)
