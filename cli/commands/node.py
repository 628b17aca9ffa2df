from typing import get_args

import click

from cli.client import agent, segment
from cli.commands.inspect import print_records
from cli.moves import await_drain
from cli.options import parse_duration
from cli.output import for_each, json_option, print_listing, quiet_option, short_id, size
from swarm.api.nodes import NodeUpdateRequest, NodeView
from swarm.records import Availability


@click.group()
def node() -> None:
    """Manage the swarm's nodes."""


@node.command("ls")
@quiet_option
@json_option
def list_nodes(quiet: bool, as_json: bool) -> None:
    """List the nodes. A star marks the one that answers."""
    print_listing(
        agent().get("/nodes", list[NodeView]),
        as_json,
        quiet,
        {
            "ID": lambda node: short_id(node.id),
            "NAME": lambda node: f"{node.name} *" if node.self else node.name,
            "ADDRESS": lambda node: node.address,
            "STATE": lambda node: (
                node.state if node.standing == "member" else f"{node.state} ({node.standing})"
            ),
            "ROLE": lambda node: node.role,
            "AVAILABILITY": lambda node: node.availability,
            "VMS": lambda node: node.vms,
            "FREE MEMORY": lambda node: size(max(0, node.memory_mib - node.reserved_memory_mib) << 20),
        },
    )


@node.command()
@json_option
@click.argument("names", nargs=-1, required=True, metavar="self|NODE...")
def inspect(as_json: bool, names: tuple[str, ...]) -> None:
    """Show nodes in full, with the CPU that their guests get, always as a JSON array."""
    print_records(names, ["node"])


@node.command("rm")
@click.option("-f", "--force", is_flag=True, help="Also a node that is up. Its VMs are lost.")
@click.argument("names", nargs=-1, required=True, metavar="NODE...")
def remove(force: bool, names: tuple[str, ...]) -> None:
    """Remove nodes that are down. Their keys stop working at once."""
    client = agent()
    for_each(names, lambda name: client.send("DELETE", f"/nodes/{segment(name)}?force={force:d}"))


@node.command()
@click.option(
    "--availability",
    type=click.Choice(get_args(Availability)),
    required=True,
    help="pause: takes no new VMs. drain: also teleports its VMs away.",
)
@click.argument("name", metavar="NODE")
def update(availability: Availability, name: str) -> None:
    """Change a node, and return at once."""
    request = NodeUpdateRequest(availability=availability)
    print(agent().post(f"/nodes/{segment(name)}/update", request, NodeView).name)


@node.command()
@click.option("--timeout", default="1h", show_default=True, metavar="TIME", help="How long to wait for it.")
@click.argument("name", metavar="NODE")
def drain(timeout: str, name: str) -> None:
    """Empty a node by teleport, and wait until no VM runs on it.

    It takes no VMs until `ign node update --availability active NODE`.
    """
    client, seconds = agent(), parse_duration("--timeout", timeout, "s")
    drained = client.post(f"/nodes/{segment(name)}/update", NodeUpdateRequest(availability="drain"), NodeView)
    await_drain(client, drained, seconds)
    print(f"{drained.name} is drained.")
