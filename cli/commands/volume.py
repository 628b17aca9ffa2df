import click

from cli.client import agent, segment
from cli.commands.inspect import print_records
from cli.completion import complete_volumes, names_argument
from cli.filters import COMMON, Filter, field_is, filter_option
from cli.groups import Group
from cli.options import Parsed, labels_option, only_value
from cli.output import age, for_each, json_option, listing_options, print_listing, size
from cli.syntax.quantities import parse_capacity
from swarm.api.volumes import VolumeRequest, VolumeView

_volumes_argument = names_argument("VOLUME", complete_volumes)


@click.group(cls=Group)
def volume() -> None:
    """Manage volumes: disks that outlive a VM, have one writer, and move with a teleport."""


@volume.command()
@click.option("--size", "size_mib", type=Parsed("SIZE", parse_capacity), help="The most that it can hold.")
@labels_option("--label")
@only_value("-d", "--driver", value="local", why="a volume is a disk image on a node")
@click.argument("name", default="")
def create(size_mib: int | None, labels: dict[str, str], name: str) -> None:
    """Create a volume. It takes up space only as it is filled.

    \b
    ign volume create --size 50g data
    """
    request = VolumeRequest(name=name, size_mib=size_mib or 0, labels=labels)
    print(agent().post("/volumes", request, VolumeView).name)


@volume.command("ls")
@filter_option({**COMMON, "node": field_is("node"), "state": field_is("state")})
@listing_options
def list_volumes(matches: Filter, quiet: bool, as_json: bool) -> None:
    """List the volumes of the whole swarm.

    \b
    ign volume ls --filter node=n2
    """
    print_listing(
        list(filter(matches, agent().get("/volumes", list[VolumeView]))),
        as_json,
        quiet,
        {
            "NAME": lambda volume: volume.name,
            "STATE": lambda volume: volume.state,
            "NODE": lambda volume: volume.node,
            "USED BY": lambda volume: volume.used_by,
            "SIZE": lambda volume: size(volume.size_mib << 20),
            "CREATED": lambda volume: age(volume.created),
        },
    )


@volume.command()
@json_option
@_volumes_argument
def inspect(as_json: bool, names: tuple[str, ...]) -> None:
    """Show volumes in full, always as a JSON array.

    \b
    ign volume inspect data
    """
    print_records(names, ["volume"])


@volume.command("rm")
@click.option("-f", "--force", is_flag=True, help="Do not fail if there is no such volume.")
@_volumes_argument
def remove(force: bool, names: tuple[str, ...]) -> None:
    """Remove volumes that nothing uses, with their data.

    \b
    ign volume rm data
    """
    client = agent()
    for_each(names, lambda name: client.send("DELETE", f"/volumes/{segment(name)}"), missing_ok=force)
