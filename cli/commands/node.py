from typing import get_args

import click

from cli.client import agent, segment
from cli.commands.inspect import pretty_option, print_records
from cli.completion import complete_nodes, names_argument
from cli.filters import COMMON, Filter, field_is, filter_option
from cli.groups import Group
from cli.moves import await_drain
from cli.options import MOVE_TIMEOUT, labels_option
from cli.output import for_each, json_option, listing_options, print_listing, shown_id, size
from swarm.api.nodes import NodeUpdateRequest, NodeView
from swarm.records import Availability

_node_argument = click.argument("name", metavar="NODE", shell_complete=complete_nodes)


@click.group(cls=Group)
def node() -> None:
    """Manage the swarm's nodes."""


@node.command("ls")
@filter_option(
    {**COMMON, "node.label": COMMON["label"], "role": field_is("role"), "state": field_is("state")}
)
@listing_options
def list_nodes(matches: Filter, quiet: bool, as_json: bool) -> None:
    """List the nodes. A star marks the one that answers.

    \b
    ign node ls --filter label=zone=east
    """
    print_listing(
        list(filter(matches, agent().get("/nodes", list[NodeView]))),
        as_json,
        quiet,
        {
            "ID": lambda node: shown_id(node.id),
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
@pretty_option
@json_option
@names_argument("self|NODE", complete_nodes)
def inspect(pretty: bool, as_json: bool, names: tuple[str, ...]) -> None:
    """Show nodes in full, with the CPU that their guests get, as a JSON array.

    \b
    ign node inspect --pretty self
    """
    print_records(names, ["node"], pretty=pretty and not as_json)


@node.command("rm")
@click.option("-f", "--force", is_flag=True, help="Also a node that is up. Its VMs are lost.")
@names_argument("NODE", complete_nodes)
def remove(force: bool, names: tuple[str, ...]) -> None:
    """Remove nodes that are down. Their keys stop working at once.

    \b
    ign node rm n3
    """
    client = agent()
    for_each(names, lambda name: client.send("DELETE", f"/nodes/{segment(name)}?force={force:d}"))


@node.command()
@click.option(
    "--availability",
    type=click.Choice(get_args(Availability)),
    help="pause: takes no new VMs. drain: also teleports its VMs away.",
)
@labels_option("--label-add", help="Add or change a label, for services' constraints.")
@click.option("--label-rm", multiple=True, metavar="KEY", help="Remove a label.")
@_node_argument
def update(
    availability: Availability | None, labels: dict[str, str], label_rm: tuple[str, ...], name: str
) -> None:
    """Change a node, and return at once.

    \b
    ign node update --label-add zone=east n2
    ign node update --availability pause n2
    """
    if not (availability or labels or label_rm):
        raise click.UsageError("nothing to change; give --availability, --label-add or --label-rm")
    request = NodeUpdateRequest(availability=availability, label_add=labels, label_rm=label_rm)
    print(agent().post(f"/nodes/{segment(name)}/update", request, NodeView).name)


@node.command()
@click.option(
    "--timeout", default="1h", show_default=True, type=MOVE_TIMEOUT, help="How long to wait for it."
)
@_node_argument
def drain(timeout: float, name: str) -> None:
    """Empty a node by teleport, and wait until no VM runs on it.

    It takes no VMs until `ign node update --availability active NODE`.

    \b
    ign node drain n2
    """
    client = agent()
    drained = client.post(f"/nodes/{segment(name)}/update", NodeUpdateRequest(availability="drain"), NodeView)
    await_drain(client, drained, timeout)
    print(f"{drained.name} is drained.")
