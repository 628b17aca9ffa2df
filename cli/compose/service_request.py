"""Turns a service into its request, key by key, with the agent's own checks after each."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from cli.compose import policy, workload
from cli.compose.project import Project
from cli.compose.scalars import is_true
from cli.compose.tree import Node
from cli.syntax.quantities import parse_capacity, parse_count, parse_duration
from swarm.api.services import ServiceRequest
from swarm.errors import InvalidInput
from swarm.records import Definition
from swarm.references import is_digest, normalize_reference
from swarm.spec_checks import check_policy, check_service_shape, check_spec
from swarm.specs import DEFAULT_NETWORK, NetworkUse, Policy, RestartPolicy
from swarm.validation import MAX_REPLICAS, check_ports, check_service_name


def without_flags(message: str) -> str:
    """The agent's checks speak of flags, which a file does not have."""
    return re.sub(r"(?<!\S)--(?=[a-z])", "", message)


@contextlib.contextmanager
def checking(node: Node) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        raise node.error(without_flags(str(error))) from None


def _parse_image(text: str) -> str:
    if not is_digest(text):
        normalize_reference(text)
    return text


def _image(project: Project, name: str, service: Node) -> str:
    if service["image"].text:
        return service["image"].read(_parse_image, "")
    return service.holding(f"{project.name}-{name}".lower()).read(_parse_image, "")


def _link_aliases(project: Project, name: str) -> list[str]:
    services = project.root["services"].fields.values()
    links = (link.partition(":") for service in services for link in service["links"].texts)
    return sorted(alias for target, _, alias in links if target == name and alias)


def _networks(project: Project, name: str, service: Node) -> tuple[NetworkUse, ...]:
    """The first one that is not internal is the way out."""
    if mode := service["network_mode"].text:
        return () if mode == "none" else (NetworkUse(name=DEFAULT_NETWORK),)
    uses = service["networks"]
    own = (name, service["container_name"].text or name, *_link_aliases(project, name))

    def rank(network: str) -> tuple[int, int, str]:
        return -uses[network]["gw_priority"].read(int, 0), -uses[network]["priority"].read(int, 0), network

    return tuple(
        NetworkUse(
            name=workload.stored_name(project, "networks", network),
            aliases=tuple(dict.fromkeys((*own, *uses[network]["aliases"].texts))),
        )
        for network in sorted(uses.fields, key=rank)
    )


def _workload_parts(project: Project, name: str, service: Node) -> Iterator[tuple[Node, workload.Fields]]:
    vm, resources = service["x-vm"], service["deploy"]["resources"]
    for key, field in (("hostname",) * 2, ("user",) * 2, ("working_dir", "workdir"), ("stop_signal",) * 2):
        yield service[key], {field: service[key].text}
    yield service, {"tty": is_true(service["tty"]), "stdin": is_true(service["stdin_open"])}
    yield service["command"], {"command": service["command"].texts}
    if service["entrypoint"]:
        words = service["entrypoint"].texts
        yield service["entrypoint"], {"entrypoint": () if words == ("",) else words}
    variables = sorted(service["environment"].fields.items())
    yield service["environment"], {"env": tuple(f"{key}={value.text}" for key, value in variables if value)}
    yield service["labels"], {"labels": service["labels"].pairs}
    if grace := service["stop_grace_period"]:
        yield grace, {"stop_grace_period": math.ceil(grace.read(parse_duration, 0))}
    yield vm["vcpus"] or service["cpus"] or resources or service["cpu_count"], workload.cpus(service)
    yield vm["memory"] or service["mem_limit"] or resources, workload.memory(service, project.sources.reading)
    if vm["disk_size"]:
        yield vm["disk_size"], {"disk_mib": vm["disk_size"].read(parse_capacity, 0)}
    yield vm["iops_limit"], {"iops_limit": vm["iops_limit"].read(int, None)}
    yield vm["kernel"], {"kernel": vm["kernel"].read(_parse_image, None)}
    yield vm["snapshot_interval"], {"snapshots": workload.snapshots(vm)}
    yield service["healthcheck"], {"healthcheck": workload.health_check(service["healthcheck"])}
    yield service["networks"], {"networks": _networks(project, name, service)}
    yield service["volumes"] or service["tmpfs"] or service, {"mounts": workload.mounts(project, service)}
    for part in ("secrets", "configs"):
        yield service[part], {part: workload.grants(project, service, part)}


def _policy(project: Project, service: Node, default_restart: RestartPolicy) -> Policy:
    deploy = service["deploy"]
    parts: dict[str, tuple[Node, Any]] = {
        "labels": (deploy["labels"], deploy["labels"].pairs),
        "placement": (deploy["placement"], policy.placement(deploy["placement"])),
        "restart": (deploy["restart_policy"], policy.restart(service, default_restart)),
        "update": (deploy["update_config"], policy.rollout(deploy["update_config"])),
        "rollback": (deploy["rollback_config"], policy.rollout(deploy["rollback_config"])),
        "endpoint_mode": (deploy["endpoint_mode"], deploy["endpoint_mode"].text or "vip"),
        "depends_on": (service["depends_on"], policy.dependencies(project, service["depends_on"])),
    }
    for field, (node, value) in parts.items():
        with checking(node):
            check_policy(Policy(**{field: value}))
    return Policy(**{field: value for field, (_, value) in parts.items()})


def _replicas(service: Node) -> int:
    counts = service["scale"], service["deploy"]["replicas"]
    count = workload.one_of(*counts, lambda text: parse_count(text, 0, MAX_REPLICAS))
    if count is not None and service["deploy"]["mode"].text == "global":
        raise (counts[0] or counts[1]).error("a global service has one replica on each node; leave this out")
    return 1 if count is None else count


def service_request(project: Project, name: str, default_restart: RestartPolicy) -> ServiceRequest:
    service = project.root["services"][name]
    request = ServiceRequest(
        name=project.service_name(name),
        image=_image(project, name, service),
        ports=workload.ports(service["ports"]),
        replicas=_replicas(service),
        mode="global" if service["deploy"]["mode"].text == "global" else "replicated",
        singleton=is_true(service["x-vm"]["singleton"]),
        policy=_policy(project, service, default_restart),
    )
    with checking(service):
        check_service_name(request.name)
    with checking(service["ports"]):
        check_ports(request.ports)
    for node, fields in _workload_parts(project, name, service):
        if (changed := replace(request, **fields)) != request:
            request = changed
            with checking(node):
                check_spec(request.spec(), of_service=True)
    replicas = 0 if request.mode == "global" else request.replicas
    definition = Definition(
        spec=request.spec(), replicas=replicas, ports=request.ports, policy=request.policy
    )
    with checking(service["deploy"] or service):
        check_service_shape(request.mode, request.singleton, definition)
    return request
