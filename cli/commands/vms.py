import click

from cli.client import ANSWER_TIMEOUT, agent, segment
from cli.output import age, for_each, json_option, port_list, print_listing, quiet_option, short_id
from swarm.api.vms import StopRequest, VmView
from swarm.specs import DEFAULT_STOP_TIMEOUT
from swarm.validation import MAX_STOP_TIMEOUT


def describe_state(vm: VmView) -> str:
    if vm.moving_to and vm.moving_to != vm.node:
        return f"{vm.state} (moving to {vm.moving_to})"
    return vm.state if vm.exit_code is None else f"{vm.state} ({vm.exit_code})"


@click.command()
@click.option("-a", "--all", "everything", is_flag=True, help="Include VMs that have ended.")
@quiet_option
@json_option
def ps(everything: bool, quiet: bool, as_json: bool) -> None:
    """List the VMs of the whole swarm."""
    vms = agent().get(f"/vms?all={everything:d}", list[VmView])
    print_listing(
        vms,
        as_json,
        quiet,
        {
            "ID": lambda vm: short_id(vm.id),
            "NAME": lambda vm: vm.name,
            "IMAGE": lambda vm: vm.image,
            "STATE": describe_state,
            "NODE": lambda vm: vm.node,
            "IP": lambda vm: vm.ip,
            "PORTS": lambda vm: port_list(vm.ports),
            "CREATED": lambda vm: age(vm.created),
        },
    )


@click.command()
@click.option(
    "-t",
    "--timeout",
    "--time",
    type=click.IntRange(0, MAX_STOP_TIMEOUT),
    default=DEFAULT_STOP_TIMEOUT,
    show_default=True,
    help="Seconds between the stop signal and SIGKILL.",
)
@click.argument("vms", nargs=-1, required=True, metavar="VM...")
def stop(timeout: int, vms: tuple[str, ...]) -> None:
    """Stop VMs. A service replaces its stopped replicas."""
    client, request = agent(), StopRequest(timeout=timeout)
    for_each(
        vms, lambda vm: client.send("POST", f"/vms/{segment(vm)}/stop", request, timeout + ANSWER_TIMEOUT)
    )


@click.command()
@click.option("-f", "--force", is_flag=True, help="Power off VMs that are running.")
@click.argument("vms", nargs=-1, required=True, metavar="VM...")
def rm(force: bool, vms: tuple[str, ...]) -> None:
    """Remove VMs, with their disks and logs."""
    client = agent()
    for_each(vms, lambda vm: client.send("DELETE", f"/vms/{segment(vm)}?force={force:d}"))
