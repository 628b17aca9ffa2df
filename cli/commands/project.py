"""The commands of Docker Compose. They act on the project that the working directory is in."""

import os

import click

from cli.client import agent
from cli.commands import service_changes
from cli.compose.attached import Attachment
from cli.compose.deployment import Choices, deploy, take_down
from cli.compose.options import dry_run_option, name_option, quiet_option, selection_options
from cli.compose.policy import NEVER
from cli.compose.project import NoProject, Selection, load_project, service_name
from cli.compose.resolution import resolved
from cli.compose.waiting import await_stack, services_of
from cli.options import together
from cli.output import complain
from swarm.errors import NotFound

_project_options = together(name_option, selection_options("-f", "--file"))
_orphans_option = click.option(
    "--remove-orphans", is_flag=True, help="Also remove the services that the files no longer have."
)


@click.command()
@_project_options
@click.option("-d", "--detach", "--wait", is_flag=True, help="Return once the services are ready.")
@click.option("--build/--no-build", default=None, help="Build always, or never; by default what is missing.")
@click.option("--pull", type=click.Choice(["missing", "always", "never"]), help="In place of pull_policy.")
@click.option("--force-recreate", is_flag=True, help="Replace the replicas even if nothing has changed.")
@_orphans_option
@dry_run_option
@quiet_option
@click.argument("services", nargs=-1, metavar="[SERVICE]...")
def up(
    selection: Selection,
    detach: bool,
    build: bool | None,
    pull: str | None,
    force_recreate: bool,
    remove_orphans: bool,
    dry_run: bool,
    quiet: bool,
    services: tuple[str, ...],
) -> int:
    """Deploy a Compose project, and show its output.

    Ctrl-C stops the replicas and keeps the rest, so that the next `ign up` goes on with the same volumes.

    \b
    ign up -d --build
    ign up -f compose.yaml -f production.yaml --dry-run
    """
    whole = load_project(selection)
    project, client = resolved(whole, services), agent()
    choices = Choices(NEVER, build, pull or "", remove_orphans, force_recreate, dry_run, quiet)
    attachment = None if detach or dry_run else Attachment(client, project)
    changed = deploy(client, project, whole.service_names, choices, "--remove-orphans")
    if attachment:
        return attachment.stay()
    if not dry_run:
        await_stack(client, project.name, project.service_names, changed, quiet=quiet)
    return 0


def _named(selection: Selection) -> tuple[str, list[str] | None]:
    """The project's name and its services. As in Compose, a name does without the files."""
    if selection.name and not selection.files:
        return selection.name, None
    try:
        project = load_project(selection)
    except NoProject:
        if name := os.environ.get("COMPOSE_PROJECT_NAME"):
            return name, None
        raise
    return project.name, project.service_names


@click.command()
@_project_options
@click.option("-v", "--volumes", is_flag=True, help="Also remove the volumes, with their data.")
@_orphans_option
def down(selection: Selection, volumes: bool, remove_orphans: bool) -> None:
    """Remove a Compose project's services, networks, secrets and configs.

    \b
    ign down
    ign down -v -p shop
    """
    (name, defined), client = _named(selection), agent()
    orphans = []
    if defined is not None and not remove_orphans:
        orphans = [service for service in services_of(client, name) if service not in defined]
    try:
        take_down(client, name, volumes=volumes, spared=orphans)
    except NotFound:
        complain(f"warning: nothing of the project {name} is deployed")


@click.command()
@_project_options
@click.option("-d", "--detach", is_flag=True, help="Do not wait for the replicas.")
@quiet_option
@click.argument("targets", nargs=-1, required=True, metavar="SERVICE=REPLICAS...")
def scale(selection: Selection, detach: bool, quiet: bool, targets: tuple[str, ...]) -> None:
    """Change how many replicas a Compose project's services have, until the next `ign up`.

    \b
    ign scale web=5 worker=0
    """
    wanted = list(map(service_changes.parse_scale, targets))
    name, _ = _named(selection)
    whole = tuple(f"{service_name(name, short)}={replicas}" for short, replicas in wanted)
    click.get_current_context().invoke(service_changes.scale, detach=detach, quiet=quiet, targets=whole)
