import click

from cli.client import agent
from cli.filters import COMMON, Filter, Test, field_is, filter_option
from cli.output import age, listing_options, port_list, print_listing, shown_id
from swarm.api.vms import VmView

VM_FILTERS: dict[str, Test] = {
    **COMMON,
    "status": field_is("state"),
    "desired-state": lambda vm, wanted: (vm.desired_state == "running") == (wanted == "running"),
    "exited": lambda vm, wanted: str(vm.exit_code) == wanted,
    "health": lambda vm, wanted: (vm.health or "none") == wanted,
    "ancestor": lambda vm, wanted: wanted.removesuffix(":latest") == vm.image.removesuffix(":latest"),
    "network": lambda vm, wanted: any(network.name == wanted for network in vm.networks),
    "volume": lambda vm, wanted: any(wanted in (mount.source, mount.target) for mount in vm.mounts),
    "node": field_is("node"),
    "service": field_is("service"),
}


def describe_state(vm: VmView) -> str:
    if vm.moving_to and vm.moving_to != vm.node:
        return f"{vm.state} (moving to {vm.moving_to})"
    if vm.state == "running" and vm.health:
        return "running (health: starting)" if vm.health == "starting" else f"running ({vm.health})"
    return vm.state if vm.exit_code is None else f"{vm.state} ({vm.exit_code})"


@click.command()
@click.option("-a", "--all", "everything", is_flag=True, help="Include VMs that have ended.")
@filter_option(VM_FILTERS)
@listing_options
def ps(everything: bool, matches: Filter, quiet: bool, as_json: bool) -> None:
    """List the VMs of the whole swarm.

    \b
    ign ps
    ign ps -q --filter status=exited
    """
    everything = everything or "status" in matches.wanted or "exited" in matches.wanted
    print_listing(
        list(filter(matches, agent().get(f"/vms?all={everything:d}", list[VmView]))),
        as_json,
        quiet,
        {
            "ID": lambda vm: shown_id(vm.id),
            "NAME": lambda vm: vm.name,
            "IMAGE": lambda vm: vm.image,
            "STATE": describe_state,
            "NODE": lambda vm: vm.node,
            "IP": lambda vm: vm.ip,
            "PORTS": lambda vm: port_list(vm.ports),
            "CREATED": lambda vm: age(vm.created),
        },
    )
