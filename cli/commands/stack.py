import sys

import click

from cli.client import agent, segment
from cli.commands import service as service_commands
from cli.commands.ps import VM_FILTERS
from cli.compose.deployment import Choices, deploy, print_warnings, take_down
from cli.compose.options import dry_run_option, name_option, quiet_option, selection_options
from cli.compose.project import Selection, load_project
from cli.compose.rendering import as_data, as_yaml
from cli.compose.resolution import resolved
from cli.compose.stack_request import network_requests, service_requests
from cli.compose.waiting import await_stack
from cli.filters import Filter, filter_option
from cli.groups import Group
from cli.options import always_so
from cli.output import for_each, json_option, listing_options, print_json, print_listing
from swarm.api.stacks import StackView
from swarm.specs import RestartPolicy
from swarm.validation import check_name

_file_options = selection_options("-c", "--compose-file")
_stack_argument = click.argument("name", metavar="STACK")
_PULLS = {"always": "always", "changed": "missing", "never": "never"}


@click.group(cls=Group)
def stack() -> None:
    """Deploy the services of a Compose file as one."""


@stack.command("deploy")
@_file_options
@click.option(
    "-d", "--detach/--wait", default=True, help="Return at once, which is the default, or when all is ready."
)
@click.option("--prune", is_flag=True, help="Remove the services that the files no longer have.")
@click.option("--build/--no-build", default=None, help="Build always, or never; by default what is missing.")
@click.option(
    "--resolve-image",
    type=click.Choice(list(_PULLS)),
    help="When to pull; by default, as with changed, only what is missing.",
)
@always_so("--with-registry-auth", help="one node pulls with your login, and the others copy from it.")
@dry_run_option
@quiet_option
@_stack_argument
def deploy_stack(
    selection: Selection,
    detach: bool,
    prune: bool,
    build: bool | None,
    resolve_image: str | None,
    dry_run: bool,
    quiet: bool,
) -> None:
    """Create a stack, or change what differs: all of it, or nothing.

    \b
    ign stack deploy -c compose.yaml shop
    ign stack deploy -c compose.yaml -c production.yaml --prune --wait shop
    """
    check_name("stack", selection.name)
    whole = load_project(selection)
    project, client = resolved(whole), agent()
    pull = _PULLS[resolve_image] if resolve_image else ""
    choices = Choices(RestartPolicy(), build, pull, prune, dry_run=dry_run, quiet=quiet)
    changed = deploy(client, project, whole.service_names, choices, "--prune")
    if not (detach or dry_run):
        await_stack(client, project.name, project.service_names, changed, quiet=quiet)


@stack.command()
@name_option
@_file_options
@json_option
def config(selection: Selection, as_json: bool) -> None:
    """Check Compose files, and print them merged and resolved. It needs no agent.

    \b
    ign stack config -c compose.yaml -c production.yaml
    """
    project = resolved(load_project(selection))
    service_requests(project, RestartPolicy())
    list(network_requests(project))
    print_warnings(project)
    if as_json:
        print_json(as_data(project.root))
    else:
        sys.stdout.buffer.write(as_yaml(project.root).encode())  # a file, so in UTF-8 whatever the locale


@stack.command("ls")
@listing_options
def list_stacks(quiet: bool, as_json: bool) -> None:
    """List the stacks that have services.

    \b
    ign stack ls
    """
    print_listing(
        [each for each in agent().get("/stacks", list[StackView]) if each.services],
        as_json,
        quiet,
        {"NAME": lambda each: each.name, "SERVICES": lambda each: len(each.services)},
    )


def _services(name: str) -> tuple[str, ...]:
    return agent().get(f"/stacks/{segment(name)}", StackView).services


@stack.command("ps")
@filter_option(VM_FILTERS)
@listing_options
@_stack_argument
def list_replicas(name: str, **listing: object) -> None:
    """List a stack's replicas, each followed by its latest predecessors.

    \b
    ign stack ps shop --filter desired-state=running
    """
    click.get_current_context().invoke(service_commands.list_replicas, names=_services(name), **listing)


@stack.command("services")
@filter_option(service_commands.SERVICE_FILTERS)
@listing_options
@_stack_argument
def list_services(name: str, matches: Filter, **listing: object) -> None:
    """List a stack's services.

    \b
    ign stack services shop
    """
    own = _services(name)
    click.get_current_context().invoke(
        service_commands.list_services, matches=lambda each: each.name in own and matches(each), **listing
    )


@stack.command("rm")
@click.option("-v", "--volumes", is_flag=True, help="Also remove the volumes, with their data.")
@click.argument("names", nargs=-1, required=True, metavar="STACK...")
def remove(volumes: bool, names: tuple[str, ...]) -> None:
    """Remove stacks: their services, networks, secrets and configs.

    \b
    ign stack rm shop
    """
    client = agent()
    for_each(names, lambda name: take_down(client, name, volumes=volumes), echo=False)
