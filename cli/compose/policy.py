"""What a service's keys say of how it is kept running."""

from collections.abc import Callable

import msgspec

from cli.compose.project import Project
from cli.compose.tree import Node
from cli.syntax.processes import parse_restart
from cli.syntax.quantities import parse_duration, parse_ratio
from swarm.specs import Dependency, Placement, RestartPolicy, UpdatePolicy

NEVER = RestartPolicy(condition="none")

_CONDITIONS = {
    "service_started": "started",
    "service_healthy": "healthy",
    "service_completed_successfully": "completed",
}
_RESTART_SYNONYMS = {"always": "any", "unless-stopped": "any", "no": "none"}
_PARSERS: dict[str, Callable[[str], object]] = {
    "condition": lambda text: _RESTART_SYNONYMS.get(text, text),
    **dict.fromkeys(("delay", "window", "monitor"), parse_duration),
    **dict.fromkeys(("max_attempts", "parallelism"), int),
    "max_failure_ratio": parse_ratio,
}


def _fields(node: Node) -> dict[str, object]:
    """These keys have the names of the records' fields."""
    return {name: field.read(_PARSERS.get(name, str), None) for name, field in node.fields.items()}


def rollout(node: Node) -> UpdatePolicy:
    return msgspec.convert(_fields(node), UpdatePolicy)


def restart(service: Node, default: RestartPolicy) -> RestartPolicy:
    if policy := service["deploy"]["restart_policy"]:
        return msgspec.convert(_fields(policy), RestartPolicy)
    if service["restart"].text == "false":  # what a tool that knows only YAML 1.1 makes of `no`
        return NEVER
    return service["restart"].read(parse_restart, default) or NEVER


def placement(node: Node) -> Placement:
    return Placement(
        constraints=node["constraints"].texts,
        spread_over=tuple(item.required("spread").text for item in node["preferences"].items),
        max_per_node=node["max_replicas_per_node"].read(int, 0),
    )


def dependencies(project: Project, node: Node) -> tuple[Dependency, ...]:
    found = [
        {"service": project.service_name(name), "condition": _CONDITIONS[node[name]["condition"].text]}
        for name in sorted(node.fields)
    ]
    return msgspec.convert(found, tuple[Dependency, ...])
