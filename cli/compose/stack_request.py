"""Turns a resolved project into the request that deploys it, and checks what concerns several services."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import msgspec

from cli.compose.files import read_bytes
from cli.compose.project import Project
from cli.compose.resolution import references
from cli.compose.scalars import is_true
from cli.compose.service_request import checking, service_request
from cli.compose.tree import Node
from cli.compose.workload import stored_name, volume_size
from swarm.api.files import FileRequest
from swarm.api.networks import NetworkRequest
from swarm.api.services import ServiceRequest
from swarm.api.stacks import MAX_PARTS, StackRequest
from swarm.api.volumes import VolumeRequest
from swarm.specs import RestartPolicy
from swarm.templates import placeholders
from swarm.validation import MAX_FILE_BYTES, check_labels, check_long_name, check_name, parse_subnet

MAX_REQUEST_BYTES = 2 << 20  # what the agent reads

_UNTIL_SUCCESS = RestartPolicy(condition="on-failure")
_COMPLETED = "service_completed_successfully"


def _check_ports(project: Project, services: Mapping[str, ServiceRequest]) -> None:
    owners: dict[tuple[int, str], str] = {}
    for name, request in services.items():
        for port in request.ports:
            if port.published and (owner := owners.setdefault((port.published, port.protocol), name)) != name:
                raise project.root["services"][name]["ports"].error(
                    f"{owner} publishes port {port.published} too; choose another"
                )


def _check_conditions(project: Project, services: Mapping[str, ServiceRequest]) -> None:
    for service in project.root["services"].fields.values():
        for name, need in service["depends_on"].fields.items():
            if need["condition"].text == "service_healthy" and services[name].healthcheck.test == ("NONE",):
                raise need.error(f"{name} has its health check turned off; wait for service_started")


def _check_volume_sharing(project: Project) -> None:
    """Two services may have one volume only if the first has completed before the second starts."""
    over_before: dict[str, set[str]] = {}
    last_user: dict[str, str] = {}
    for name, service in project.root["services"].fields.items():
        over = over_before[name] = set()
        for other, need in service["depends_on"].fields.items():
            over |= over_before[other] | ({other} if need["condition"].text == _COMPLETED else set())
        for short, use in references(service, "volumes").items():
            volume = stored_name(project, "volumes", short)
            if placeholders(volume).isdisjoint(("Service.Name", "Service.ID", "Task.Name", "Task.ID")):
                if volume in last_user and last_user[volume] not in over:
                    raise use.error(
                        f"{last_user[volume]} mounts {short} too, and a volume has one writer; give each its "
                        f"own, bind a path of the node, or let one depend on the other with {_COMPLETED}"
                    )
                last_user[volume] = name


def service_requests(project: Project, default_restart: RestartPolicy) -> tuple[ServiceRequest, ...]:
    nodes = project.root["services"].fields
    if len(nodes) > MAX_PARTS:
        raise project.root["services"].error(f"a stack has at most {MAX_PARTS} services; split it up")
    needs = (need for service in nodes.values() for need in service["depends_on"].fields.items())
    jobs = {name for name, need in needs if need["condition"].text == _COMPLETED}
    # A job that is always restarted would never stay complete.
    of_jobs = _UNTIL_SUCCESS if default_restart.condition == "any" else default_restart
    services = {
        name: service_request(project, name, of_jobs if name in jobs else default_restart) for name in nodes
    }
    owners: dict[str, str] = {}
    for name, request in services.items():
        if (owner := owners.setdefault(request.name.lower(), name)) != name:
            raise nodes[name].error(f"it and {owner} would both be {request.name}; rename one")
    _check_ports(project, services)
    _check_conditions(project, services)
    _check_volume_sharing(project)
    return tuple(services.values())


def used(project: Project, part: str, *, external: bool = False) -> dict[str, Node]:
    """By their names in the swarm. As in Compose, what no service uses is not made."""
    names = {
        name for service in project.root["services"].fields.values() for name in references(service, part)
    }
    nodes = {stored_name(project, part, name): project.root[part][name] for name in sorted(names)}
    return {name: node for name, node in nodes.items() if is_true(node["external"]) == external}


def _labels(node: Node) -> dict[str, str]:
    with checking(node["labels"]):
        check_labels("label", labels := node["labels"].pairs)
    return labels


def network_requests(project: Project) -> Iterator[NetworkRequest]:
    for name, node in used(project, "networks").items():
        with checking(node):
            check_name("network", name)
        first, *others = node["ipam"]["config"].items or [node.holding(None)]
        if others:
            raise others[0].error("a network has one IPv4 subnet; keep one")
        with checking(first["subnet"]):
            subnet = str(parse_subnet(first["subnet"].text)) if first["subnet"] else ""
        yield NetworkRequest(
            name=name, subnet=subnet, internal=is_true(node["internal"]), labels=_labels(node)
        )


def _volume_requests(project: Project) -> Iterator[VolumeRequest]:
    """One that is named after a slot is made with its replica."""
    for name, node in used(project, "volumes").items():
        if not placeholders(name):
            yield VolumeRequest(name=name, size_mib=volume_size(node), labels=_labels(node))


def _content(project: Project, node: Node) -> bytes:
    if sum(bool(node[key]) for key in ("file", "environment", "content")) != 1:
        raise node.error("write one of file, environment, content and `external: true`, and not empty")
    if node["file"]:
        with node["file"].blamed():
            return read_bytes(Path(node["file"].text), MAX_FILE_BYTES)
    if node["content"]:
        return node["content"].text.encode()
    if (variable := node["environment"].text) not in project.variables:
        raise node["environment"].error(
            f"the variable {variable[:80]} is not set; set it in the shell or in .env"
        )
    return os.fsencode(project.variables[variable])


def _file_requests(project: Project, part: str) -> Iterator[FileRequest]:
    total = 0
    for name, node in used(project, part).items():
        with checking(node):
            check_long_name(part.removesuffix("s"), name)
        if not (data := _content(project, node)):
            raise node.error("it is empty; give it some content")
        _check_size(node, total := total + len(data))
        yield FileRequest(name=name, data=data, labels=_labels(node))


def _check_size(node: Node, size: int) -> None:
    if size > MAX_REQUEST_BYTES:
        raise node.error(
            f"the stack is larger than {MAX_REQUEST_BYTES >> 20} MiB; create its large secrets and configs "
            "beforehand, and declare them external"
        )


def stack_request(project: Project, default_restart: RestartPolicy) -> StackRequest:
    request = StackRequest(
        name=project.name,
        services=service_requests(project, default_restart),
        networks=tuple(network_requests(project)),
        volumes=tuple(_volume_requests(project)),
        secrets=tuple(_file_requests(project, "secrets")),
        configs=tuple(_file_requests(project, "configs")),
    )
    _check_size(project.root, len(msgspec.json.encode(request)))
    return request
