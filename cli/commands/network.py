import click

from cli.client import agent, segment
from cli.commands.inspect import print_records
from cli.completion import complete_networks, complete_vms, names_argument
from cli.filters import COMMON, Filter, filter_option
from cli.groups import Group
from cli.options import always_so, labels_option, only_value, together
from cli.output import age, for_each, json_option, listing_options, print_listing, shown_id
from swarm.api.networks import RESERVED_NAMES, ConnectRequest, NetworkRequest, NetworkView

_networks_argument = names_argument("NETWORK", complete_networks)
_network_and_vm = together(
    click.argument("name", metavar="NETWORK", shell_complete=complete_networks),
    click.argument("vm", shell_complete=complete_vms),
)


@click.group(cls=Group)
def network() -> None:
    """Manage networks. Each spans the swarm, is encrypted, and is isolated from the others."""


@network.command()
@click.option("--subnet", multiple=True, metavar="CIDR", help="Such as 10.20.0.0/24; by default a free one.")
@click.option("--internal", is_flag=True, help="Give it no way out of the swarm.")
@labels_option("--label")
@only_value("-d", "--driver", value="overlay", why="every network spans the swarm")
@only_value("--scope", value="swarm", why="every network spans the swarm")
@only_value("-o", "--opt", value="encrypted", why="every network is encrypted, and has no other option")
@always_so("--attachable", help="any VM may join any network.")
@always_so("--ipv4", help="networks have IPv4 addresses.")
@click.argument("name")
def create(subnet: tuple[str, ...], internal: bool, labels: dict[str, str], name: str) -> None:
    """Create a network.

    \b
    ign network create front
    ign network create --internal --subnet 10.20.0.0/24 back
    """
    if len(subnet) > 1:
        raise click.UsageError("a network has one --subnet; keep one")
    if name in RESERVED_NAMES:
        raise click.UsageError(f"{name!r} has a meaning of its own for --network; choose another name")
    request = NetworkRequest(name=name, subnet="".join(subnet), internal=internal, labels=labels)
    print(agent().post("/networks", request, NetworkView).id)


@network.command("ls")
@filter_option(COMMON)
@listing_options
def list_networks(matches: Filter, quiet: bool, as_json: bool) -> None:
    """List the networks.

    \b
    ign network ls
    """
    print_listing(
        list(filter(matches, agent().get("/networks", list[NetworkView]))),
        as_json,
        quiet,
        {
            "ID": lambda network: shown_id(network.id),
            "NAME": lambda network: network.name,
            "SUBNET": lambda network: network.subnet,
            "INTERNAL": lambda network: "yes" if network.internal else "no",
            "CREATED": lambda network: age(network.created),
        },
    )


@network.command()
@always_so("-v", "--verbose", help="it shows the VMs and services of every node.")
@json_option
@_networks_argument
def inspect(as_json: bool, names: tuple[str, ...]) -> None:
    """Show networks with the addresses on them, always as a JSON array.

    \b
    ign network inspect front
    """
    print_records(names, ["network"])


@network.command("rm")
@click.option("-f", "--force", is_flag=True, help="Do not fail if there is no such network.")
@_networks_argument
def remove(force: bool, names: tuple[str, ...]) -> None:
    """Remove networks that nothing uses.

    \b
    ign network rm front back
    """
    client = agent()
    for_each(names, lambda name: client.send("DELETE", f"/networks/{segment(name)}"), missing_ok=force)


@network.command()
@click.option(
    "--alias", "aliases", multiple=True, metavar="NAME", help="Another name for it on this network."
)
@click.option("--ip", default="", metavar="ADDRESS", help="Its address; by default a free one.")
@_network_and_vm
def connect(aliases: tuple[str, ...], ip: str, name: str, vm: str) -> None:
    """Connect a VM to a network. For a service, use `ign service update --network-add`.

    \b
    ign network connect --alias cache back redis
    """
    request = ConnectRequest(vm=vm, aliases=tuple(a for text in aliases for a in text.split(",")), ip=ip)
    agent().send("POST", f"/networks/{segment(name)}/connect", request)


@network.command()
@always_so("-f", "--force", help="the VM need not be running.")
@_network_and_vm
def disconnect(name: str, vm: str) -> None:
    """Take a VM off a network.

    \b
    ign network disconnect back redis
    """
    agent().send("POST", f"/networks/{segment(name)}/disconnect", ConnectRequest(vm=vm))
