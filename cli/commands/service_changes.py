"""The commands that change a service, and wait for the change to take effect."""

import re
from collections.abc import Callable

import click
from msgspec.structs import replace

from cli.client import Client, agent, segment
from cli.completion import complete_images, complete_services
from cli.convergence import await_convergence
from cli.flags import service as flags
from cli.flags.edits import Edit, edited
from cli.flags.workload import with_networks_settled
from cli.options import STOP_AT_ARGUMENT, Parsed, together
from cli.output import printable
from cli.pulling import ensure_image, pull_option
from swarm.api import Request
from swarm.api.services import ScaleRequest, ServiceRequest, ServiceUpdateRequest, ServiceView
from swarm.errors import Conflict, InvalidInput
from swarm.specs import ServiceMode
from swarm.validation import MAX_REPLICAS, check_range

UPDATE_ATTEMPTS = 10

_waiting_options = together(
    click.option("-d", "--detach", is_flag=True, help="Do not wait for the replicas."),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)
_service_argument = click.argument("name", metavar="SERVICE", shell_complete=complete_services)


def _parse_mode(text: str) -> str:
    if text in ("replicated-job", "global-job"):
        raise InvalidInput(
            "there are no job modes; use --restart-condition on-failure, which runs to success"
        )
    if text not in ("replicated", "global"):
        raise InvalidInput("write replicated or global")
    return text


@click.command(context_settings=STOP_AT_ARGUMENT)
@_waiting_options
@click.option(
    "--mode",
    type=Parsed("replicated|global", _parse_mode),
    default="replicated",
    help="A global service has one replica on each node.",
)
@click.option("--singleton", is_flag=True, help="Never run two copies at once, even in a partition.")
@pull_option
@flags.creation
@flags.settings
def create(
    detach: bool,
    quiet: bool,
    mode: ServiceMode,
    singleton: bool,
    pull: str,
    image: str,
    command: tuple[str, ...],
    **edits: Edit | None,
) -> None:
    """Create a service, and wait until its replicas are ready.

    \b
    ign service create --name web --replicas 3 -p 8080:80 nginx
    ign service create --name db --network back --secret password \\
        --mount src=data,dst=/var/lib/postgresql/data postgres
    """
    blank = ServiceRequest(image=image, command=command, mode=mode, singleton=singleton, networks=())
    request = with_networks_settled(flags.edited_service(blank, edits))
    client = agent()
    for name in filter(None, (image, request.kernel)):
        ensure_image(client, name, pull, quiet=quiet)
    created = client.post("/services", request, ServiceView)
    print(created.id, flush=True)
    if not detach:
        await_convergence(client, created.id, quiet=quiet)


def _update(
    client: Client, name: str, make_request: Callable[[ServiceView], ServiceUpdateRequest]
) -> ServiceView:
    """Another user's change in between is built on, never undone."""
    for _ in range(UPDATE_ATTEMPTS):
        before = client.get(f"/services/{segment(name)}", ServiceView)
        try:
            return client.post(f"/services/{before.id}/update", make_request(before), ServiceView)
        except Conflict as error:
            if "has changed since" not in str(error):
                raise
    raise Conflict(f"{name} keeps being changed by someone else; try again")


def _roll_back(name: str, detach: bool, quiet: bool) -> None:
    client = agent()
    service = client.post(f"/services/{segment(name)}/rollback", Request(), ServiceView)
    print(printable(name), flush=True)
    if not detach:
        await_convergence(client, service.id, quiet=quiet, goal="rollback_completed")


@click.command()
@_waiting_options
@click.option(
    "--image", metavar="IMAGE", shell_complete=complete_images, help="Run what this name stands for now."
)
@pull_option
@click.option("--force", is_flag=True, help="Replace the replicas even if nothing has changed.")
@click.option("--rollback", "go_back", is_flag=True, help="The same as `ign service rollback`.")
@flags.changes
@flags.settings
@_service_argument
def update(
    detach: bool,
    quiet: bool,
    image: str | None,
    pull: str,
    force: bool,
    go_back: bool,
    name: str,
    **edits: Edit | None,
) -> None:
    """Change a service, replace its replicas a few at a time, and wait for the outcome.

    It fails if the update pauses or is rolled back.

    \b
    ign service update --image nginx:1.27 --update-order start-first web
    ign service update --env-add MODE=live --publish-rm 80 web
    """
    if pull == "always" and image is None:
        raise click.UsageError("--pull always needs --image, which may name the image that runs now")
    if go_back:
        if image is not None or force or any(edits.values()):
            raise click.UsageError("--rollback goes with no other change; make those afterwards")
        _roll_back(name, detach, quiet)
        return

    def make_request(service: ServiceView) -> ServiceUpdateRequest:
        definition = flags.edited_service(service.definition(), edits)
        return ServiceUpdateRequest(
            definition=definition if image is None else replace(definition, image=image),
            version=service.version,
            resolve_image=image is not None,
            force=force,
        )

    client = agent()
    for needed in filter(None, (image, edited(ServiceRequest(image=""), {"kernel": edits["kernel"]}).kernel)):
        client.send("GET", f"/services/{segment(name)}")  # a mistyped name should not cost a download
        ensure_image(client, needed, pull, quiet=quiet)
    service = _update(client, name, make_request)
    print(printable(name), flush=True)
    if not detach:
        await_convergence(client, service.id, quiet=quiet, goal="completed")


@click.command()
@_waiting_options
@_service_argument
def rollback(detach: bool, quiet: bool, name: str) -> None:
    """Put a service back as it was before its last update, and wait for the outcome.

    \b
    ign service rollback web
    """
    _roll_back(name, detach, quiet)


def parse_scale(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"([^=]+)=([0-9]{1,9})", text)
    if match is None:
        raise InvalidInput(f"invalid scale {text!r}: write SERVICE=REPLICAS, such as web=3")
    check_range("the number of replicas", int(match[2]), 0, MAX_REPLICAS)
    return match[1], int(match[2])


@click.command()
@_waiting_options
@click.argument(
    "targets", nargs=-1, required=True, metavar="SERVICE=REPLICAS...", shell_complete=complete_services
)
def scale(detach: bool, quiet: bool, targets: tuple[str, ...]) -> None:
    """Change how many replicas services have, and wait until they do.

    \b
    ign service scale web=5 worker=0
    """
    client = agent()
    # Every name is looked up first, so that a mistake in one changes none.
    wanted = [
        (client.get(f"/services/{segment(name)}", ServiceView), n) for name, n in map(parse_scale, targets)
    ]
    for target, _ in wanted:
        if target.mode == "global":
            raise InvalidInput(
                f"{target.name} is global, with one replica on each node; change its constraints"
            )
    for target, replicas in wanted:
        client.send("POST", f"/services/{target.id}/scale", ScaleRequest(replicas=replicas))
        print(f"{target.name} scaled to {replicas}", flush=True)
    if not detach:
        for target, _ in wanted:
            await_convergence(client, target.id, quiet=quiet)
