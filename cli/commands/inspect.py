import contextlib

import click

from cli.client import Client, agent, segment
from cli.output import complain, json_option, print_json
from swarm.errors import NotFound

_ROUTES = {"vm": "/vms", "service": "/services", "node": "/nodes", "image": "/images"}


def _find(client: Client, name: str, kinds: list[str]) -> dict[str, object]:
    found = []
    for kind in kinds:
        with contextlib.suppress(NotFound):
            record = client.get(f"{_ROUTES[kind]}/{segment(name)}", dict[str, object])
            # A service named "db" comes before a VM whose id happens to start with those letters.
            if record["name"] in (name, f"{name}:latest"):
                return record
            found.append(record)
    if not found:
        raise NotFound(
            f"no such {' or '.join(kinds).replace('vm', 'VM')}: {name!r}; check the name or the id"
        )
    return found[0]


def print_records(names: tuple[str, ...], kinds: list[str]) -> None:
    client, records = agent(), []
    for name in names:
        try:
            records.append(_find(client, name, kinds))
        except NotFound as error:
            complain(str(error))
    if records:
        print_json(records)
    if len(records) < len(names):
        raise click.exceptions.Exit(1)


@click.command()
@click.option("--type", "kind", type=click.Choice(list(_ROUTES)), help="Look only among these.")
@json_option
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
def inspect(kind: str | None, as_json: bool, names: tuple[str, ...]) -> None:
    """Show VMs, services, nodes or images in full, always as a JSON array."""
    print_records(names, [kind] if kind else list(_ROUTES))
