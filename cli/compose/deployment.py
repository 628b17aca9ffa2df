"""Deploys a project, and takes one down. `up`, `down` and `ign stack` all come here."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlencode

from msgspec.structs import replace

from cli.client import Client, segment
from cli.compose.changes import print_changes
from cli.compose.images import provide_images
from cli.compose.project import Project
from cli.compose.scalars import is_true
from cli.compose.service_request import without_flags
from cli.compose.stack_request import stack_request, used
from cli.compose.tree import Node
from cli.compose.waiting import has_given_up, services_of
from cli.output import complain
from swarm.api.nodes import NodeView
from swarm.api.services import ServiceRequest
from swarm.api.stacks import StackChange, StackRequest
from swarm.constraints import parse_constraint
from swarm.errors import IgniteError
from swarm.specs import RestartPolicy
from swarm.templates import placeholders

_TRUE_OF_ALL_NODES = ("node.role", "node.platform.os", "node.platform.arch")


@dataclass(frozen=True)
class Choices:
    default_restart: RestartPolicy
    build: bool | None = None
    pull: str = ""
    prune: bool = False
    recreate: bool = False
    dry_run: bool = False
    quiet: bool = False


def print_warnings(project: Project) -> None:
    for warning in project.sources.reading.warnings:
        complain(f"warning: {warning}")


def _shares_local_paths(request: ServiceRequest) -> bool:
    """A service that says where it runs is taken to know which nodes have its paths."""
    keys = {parse_constraint(each).key for each in request.policy.placement.constraints}
    is_placed = request.mode == "global" or not keys.issubset(_TRUE_OF_ALL_NODES)
    return not is_placed and any(mount.type == "bind" for mount in request.mounts)


def _pinned(request: ServiceRequest, node: NodeView) -> ServiceRequest:
    placement = request.policy.placement
    placement = replace(placement, constraints=(*placement.constraints, f"node.id=={node.id}"))
    return replace(request, policy=replace(request.policy, placement=placement))


def _paths_to_make(service: Node) -> list[Node]:
    binds = [item for item in service["volumes"].items if item["type"].text == "bind"]
    missing = []
    for bind in binds:
        try:
            Path(bind["source"].text).stat()
        except FileNotFoundError:
            if not is_true(bind["bind"]["create_host_path"]):
                raise bind.error(
                    f"{bind['source'].text} does not exist; create it, or correct the path"
                ) from None
            missing += [] if placeholders(bind["source"].text) else [bind["source"]]
        except PermissionError:
            pass  # it is the agent that opens it
    return missing


def _check_external_volumes(client: Client, project: Project) -> None:
    """The agent would make one that is missing, and the service would start with no data."""
    for name, node in used(project, "volumes", external=True).items():
        if not placeholders(name):
            with node.blamed():
                client.send("GET", f"/volumes/{segment(name)}")


def _post(client: Client, project: Project, request: StackRequest) -> list[StackChange]:
    try:
        return client.post("/stacks", request, list[StackChange])
    except IgniteError as error:
        places = {
            f"{part.removesuffix('s')} {name}": node
            for part in ("networks", "volumes", "secrets", "configs")
            for name, node in used(project, part).items()
        }
        for name, node in project.root["services"].fields.items():
            places[f"service {project.service_name(name)}"] = node
        subject, _, message = str(error).partition(": ")
        if subject not in places:
            raise
        raise type(error)(places[subject].located(without_flags(message))) from None


def _warn_of_orphans(names: Sequence[str], flag: str) -> None:
    if names:
        complain(f"warning: what the files no longer have stays: {', '.join(names)}; {flag} removes it")


def deploy(
    client: Client, project: Project, defined: Sequence[str], choices: Choices, prune_flag: str
) -> set[str]:
    """`defined` are all the files' services, also those that do not run now. Returns those that changed."""
    request = stack_request(project, choices.default_restart)
    services = list(zip(project.root["services"].fields.values(), request.services, strict=True))
    local = {each.name: node for node, each in services if _shares_local_paths(each)}
    missing_paths = [path for node in local.values() for path in _paths_to_make(node)]
    print_warnings(project)

    before = services_of(client, project.name)
    _check_external_volumes(client, project)
    if local:
        here = next(node for node in client.get("/nodes", list[NodeView]) if node.self)
        pinned = (_pinned(each, here) if each.name in local else each for each in request.services)
        request = replace(request, services=tuple(pinned))
    if not choices.dry_run:
        provide_images(client, services, build=choices.build, pull=choices.pull, quiet=choices.quiet)
        for path in missing_paths:
            Path(path.text).mkdir(parents=True, exist_ok=True)
    present = [before[each.name] for each in request.services if each.name in before]
    restarted = (each for each in present if choices.recreate or has_given_up(each))
    request = replace(
        request,
        prune=choices.prune,
        spared=tuple(defined),
        restarted=tuple(each.name for each in restarted),
        dry_run=choices.dry_run,
    )
    changes = _post(client, project, request)
    print_changes(changes, dry_run=choices.dry_run)
    if not choices.prune:
        _warn_of_orphans([name for name in before if name not in defined], prune_flag)
    return {change.name for change in changes if change.kind == "service"}


def take_down(client: Client, stack: str, *, volumes: bool, spared: Sequence[str] = ()) -> None:
    query = urlencode({"volumes": int(volumes), "spared": ",".join(spared)})
    with client.request("DELETE", f"/stacks/{segment(stack)}?{query}", timeout=None) as response:
        changes = response.json(list[StackChange])
    if changes:
        print_changes(changes)
    _warn_of_orphans(spared, "--remove-orphans")
