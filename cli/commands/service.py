import click

from cli.client import agent, segment
from cli.commands.inspect import pretty_option, print_records
from cli.commands.ps import VM_FILTERS, describe_state
from cli.completion import complete_services, names_argument
from cli.filters import COMMON, Filter, Test, field_is, filter_option, has_label
from cli.groups import Group
from cli.output import age, for_each, json_option, listing_options, port_list, print_listing, shown_id
from swarm.api.services import ServiceView
from swarm.api.vms import VmView

_MODULES = {
    "logs": "service_logs",
    **dict.fromkeys(("create", "update", "rollback", "scale"), "service_changes"),
}
SERVICE_FILTERS: dict[str, Test] = {
    **COMMON,
    "label": lambda service, label: has_label(service.policy.labels, label),
    "mode": field_is("mode"),
}
_services_argument = names_argument("SERVICE", complete_services)


@click.group(cls=Group, modules=_MODULES)
def service() -> None:
    """Keep replicas of an image running across the swarm."""


@service.command("ls")
@filter_option(SERVICE_FILTERS)
@listing_options
def list_services(matches: Filter, quiet: bool, as_json: bool) -> None:
    """List the services.

    \b
    ign service ls --filter label=tier=front
    """
    print_listing(
        list(filter(matches, agent().get("/services", list[ServiceView]))),
        as_json,
        quiet,
        {
            "ID": lambda service: shown_id(service.id),
            "NAME": lambda service: service.name,
            "REPLICAS": lambda service: f"{service.running}/{service.replicas}",
            "IMAGE": lambda service: service.image,
            "MODE": lambda service: service.mode,
            "PORTS": lambda service: port_list(service.ports),
        },
    )


@service.command("ps")
@filter_option(VM_FILTERS)
@listing_options
@_services_argument
def list_replicas(matches: Filter, quiet: bool, as_json: bool, names: tuple[str, ...]) -> None:
    """List services' replicas, each followed by its latest predecessors.

    \b
    ign service ps web --filter desired-state=running
    """
    client = agent()
    vms = [vm for name in names for vm in client.get(f"/services/{segment(name)}/vms", list[VmView])]
    print_listing(
        list(filter(matches, vms)),
        as_json,
        quiet,
        {
            "ID": lambda vm: shown_id(vm.id),
            "NAME": lambda vm: vm.name,
            "NODE": lambda vm: vm.node,
            "STATE": describe_state,
            "IP": lambda vm: vm.ip,
            "CREATED": lambda vm: age(vm.created),
            "IMAGE": lambda vm: vm.image,
            "REASON": lambda vm: vm.reason,
        },
    )


@service.command()
@pretty_option
@json_option
@_services_argument
def inspect(pretty: bool, as_json: bool, names: tuple[str, ...]) -> None:
    """Show services in full, as a JSON array.

    \b
    ign service inspect --pretty web
    """
    print_records(names, ["service"], pretty=pretty and not as_json)


@service.command("rm")
@_services_argument
def remove(names: tuple[str, ...]) -> None:
    """Remove services. Their replicas stop in the background.

    \b
    ign service rm web
    """
    client = agent()
    for_each(names, lambda name: client.send("DELETE", f"/services/{segment(name)}"))
