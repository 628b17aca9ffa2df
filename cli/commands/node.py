import click

from cli.client import agent
from cli.output import json_option, print_listing, quiet_option, short_id, size
from swarm.api import NodeView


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
            "STATE": lambda node: node.state,
            "ROLE": lambda node: node.role,
            "AVAILABILITY": lambda node: node.availability,
            "VMS": lambda node: node.vms,
            "FREE MEMORY": lambda node: size(max(0, node.memory_mib - node.reserved_memory_mib) << 20),
        },
    )
