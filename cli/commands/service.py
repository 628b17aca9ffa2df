import re
from typing import Any

import click

from cli.client import agent, segment
from cli.commands.vms import describe_state
from cli.convergence import await_convergence
from cli.options import STOP_AT_ARGUMENT, workload_options
from cli.output import age, for_each, json_option, port_list, print_listing, quiet_option, short_id
from swarm.api.services import ScaleRequest, ServiceRequest, ServiceView
from swarm.api.vms import VmView
from swarm.errors import InvalidInput
from swarm.validation import MAX_REPLICAS, check_range

_detach_option = click.option("-d", "--detach", is_flag=True, help="Do not wait for the replicas.")


@click.group()
def service() -> None:
    """Keep replicas of an image running across the swarm."""


@service.command(context_settings=STOP_AT_ARGUMENT)
@_detach_option
@click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
@click.option("--replicas", type=int, default=1, show_default=True, help="How many VMs to keep running.")
@click.option("--singleton", is_flag=True, help="Never run two copies at once, even in a partition.")
@workload_options
def create(detach: bool, quiet: bool, **request: Any) -> None:
    """Create a service, and wait until its replicas run.

    \b
    ign service create --name web --replicas 3 -p 8080:80 nginx
    """
    client = agent()
    created = client.post("/services", ServiceRequest(**request), ServiceView)
    print(created.id, flush=True)
    if not detach:
        await_convergence(client, created, quiet=quiet)


def parse_scale(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"([^=]+)=([0-9]{1,9})", text)
    if match is None:
        raise InvalidInput(f"invalid scale {text!r}: write SERVICE=REPLICAS, such as web=3")
    check_range("the number of replicas", int(match[2]), 0, MAX_REPLICAS)
    return match[1], int(match[2])


@service.command()
@_detach_option
@click.argument("targets", nargs=-1, required=True, metavar="SERVICE=REPLICAS...")
def scale(detach: bool, targets: tuple[str, ...]) -> None:
    """Change how many replicas services have, and wait until they do."""
    client = agent()
    # Every name is looked up first, so that a mistake in one changes none.
    wanted = [
        (client.get(f"/services/{segment(name)}", ServiceView), n) for name, n in map(parse_scale, targets)
    ]
    for target, replicas in wanted:
        client.send("POST", f"/services/{target.id}/scale", ScaleRequest(replicas=replicas))
        print(f"{target.name} scaled to {replicas}", flush=True)
    if not detach:
        for target, _ in wanted:
            await_convergence(client, target, quiet=False)


@service.command("ls")
@quiet_option
@json_option
def list_services(quiet: bool, as_json: bool) -> None:
    """List the services."""
    print_listing(
        agent().get("/services", list[ServiceView]),
        as_json,
        quiet,
        {
            "ID": lambda service: short_id(service.id),
            "NAME": lambda service: service.name,
            "REPLICAS": lambda service: f"{service.running}/{service.replicas}",
            "IMAGE": lambda service: service.image,
            "PORTS": lambda service: port_list(service.ports),
        },
    )


@service.command("ps")
@quiet_option
@json_option
@click.argument("names", nargs=-1, required=True, metavar="SERVICE...")
def list_replicas(quiet: bool, as_json: bool, names: tuple[str, ...]) -> None:
    """List services' replicas, each followed by its latest predecessors."""
    client = agent()
    print_listing(
        [vm for name in names for vm in client.get(f"/services/{segment(name)}/vms", list[VmView])],
        as_json,
        quiet,
        {
            "ID": lambda vm: short_id(vm.id),
            "NAME": lambda vm: vm.name,
            "NODE": lambda vm: vm.node,
            "STATE": describe_state,
            "IP": lambda vm: vm.ip,
            "CREATED": lambda vm: age(vm.created),
            "REASON": lambda vm: vm.reason,
        },
    )


@service.command("rm")
@click.argument("names", nargs=-1, required=True, metavar="SERVICE...")
def remove(names: tuple[str, ...]) -> None:
    """Remove services. Their replicas stop in the background."""
    client = agent()
    for_each(names, lambda name: client.send("DELETE", f"/services/{segment(name)}"))
