"""Makes a project whole: only the services that are to run, every key checked, and nothing left implicit."""

import graphlib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cli.compose.dotenv import parse_dotenv
from cli.compose.files import shown
from cli.compose.keys import PLATFORM
from cli.compose.loader import PARTS
from cli.compose.project import Project
from cli.compose.scalars import is_true
from cli.compose.screening import screened
from cli.compose.tree import Node, Reading
from cli.syntax.variables import read_env_file
from swarm.errors import NotFound


def _dependencies(service: Node) -> dict[str, Node]:
    links = {link.text.partition(":")[0]: link.holding({}) for link in service["links"].items}
    return {
        name: each.updated(
            condition=each["condition"] if each["condition"].text else "service_started",
            required=each["required"] or "true",
        )
        for name, each in sorted((links | service["depends_on"].fields).items())
    }


def _in_start_order(services: dict[str, Node]) -> list[str]:
    needs = {name: _dependencies(service) for name, service in sorted(services.items())}
    try:
        return [name for name in graphlib.TopologicalSorter(needs).static_order() if name in services]
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        raise needs[circle[0]][circle[1]].error(
            f"there is a dependency cycle, {' -> '.join(circle)[:300]}; remove one depends_on"
        ) from None


def _active(project: Project, named: Sequence[str]) -> dict[str, Node]:
    """Naming a service turns its profiles on, and leaves out all that it does not depend on."""
    services, profiles = project.root["services"].fields, set(project.profiles)
    for name in named:
        if name not in services:
            raise NotFound(f"no such service: {name[:80]!r}; the project has {', '.join(services)[:300]}")
        profiles.update(services[name]["profiles"].texts)

    def is_enabled(name: str) -> bool:
        own = services[name]["profiles"].texts
        return not own or "*" in profiles or not profiles.isdisjoint(own)

    chosen: dict[str, Node] = {}
    queue = list(named or filter(is_enabled, services))
    for name in queue:
        if name in chosen:
            continue
        needs = {}
        for other, need in _dependencies(services[name]).items():
            if other in services and is_enabled(other):
                needs[other] = need
            elif is_true(need["required"]):
                remedy = "turn its profile on" if other in services else "define it, or correct the name"
                raise need.error(f"the service {other[:80]!r} is not part of the project; {remedy}")
        chosen[name] = services[name].updated(depends_on=services[name]["depends_on"].holding(needs or None))
        queue += needs
    return {name: chosen[name] for name in _in_start_order(chosen)}


def _from_file(
    project: Project, entry: Node, outer: dict[str, str], earlier: dict[str, str]
) -> dict[str, str]:
    path = Path(entry.required("path").text)
    if entry["required"].text == "false" and not path.exists():
        return {}
    if entry["format"]:
        return dict(each.split("=", 1) for each in entry["path"].read(read_env_file, []))
    text = project.sources.text(path, entry)
    return parse_dotenv(text, shown(path), outer, project.sources.reading, earlier)


def _with_files(project: Project, own: Node, entries: list[Node], *, inherits: bool) -> Node:
    """A name without a value takes the project's variable. Failing that it is unset, whatever files say."""
    found: dict[str, str] = {}
    outer = {**{name: field.text for name, field in own.fields.items() if field}, **project.variables}
    for entry in entries:
        found |= _from_file(project, entry, outer, found)
    pairs: dict[str, object] = {**found}
    for name, field in own.fields.items():
        pairs[name] = field or field.holding(project.variables.get(name) if inherits else "")
    return own.holding(dict(sorted(pairs.items())))


def _check_platforms(platforms: Node, reading: Reading) -> None:
    """Like Compose, it builds only for the platform that it runs."""
    others = [each for each in platforms.items if each.text not in PLATFORM.values.split()]
    if others and len(others) == len(platforms.items):
        raise platforms.error(f"it is not supported: {PLATFORM.reason}; add linux/amd64")
    for each in others:
        reading.warn(each, f"it is ignored: {PLATFORM.reason}")


def _explicit(project: Project, service: Node) -> Node:
    if not (service["image"].text or service["build"]):
        raise service.error("add `image` or `build`")
    label_files = [path.holding({"path": path}) for path in service["label_file"].items]
    found = {
        "environment": _with_files(project, service["environment"], service["env_file"].items, inherits=True),
        "labels": _with_files(project, service["labels"], label_files, inherits=False),
    }
    if build := service["build"]:
        if build["dockerfile"] and build["dockerfile_inline"]:
            raise build.error("dockerfile and dockerfile_inline contradict each other; keep one")
        _check_platforms(build["platforms"], project.sources.reading)
        if build["args"]:
            found["build"] = build.updated(args=_with_files(project, build["args"], [], inherits=True))
    if service["network_mode"] and service["networks"].fields:
        raise service["network_mode"].error("it does not go with `networks`; keep one")
    if not (service["network_mode"] or service["networks"].fields):
        found["networks"] = service["networks"].holding({"default": {}})
    # A service that is here runs, so its profiles have had their say.
    service = service.without("env_file", "label_file", "profiles")
    return service.updated(**{key: each for key, each in found.items() if each.value})


def references(service: Node, part: str) -> dict[str, Node]:
    """By name, the networks, volumes, secrets or configs that it uses, with the place where it says so."""
    if part == "networks":
        return service[part].fields
    uses = (use for use in service[part].items if use["type"].text in ("", "volume") and use["source"].text)
    return {use["source"].text: use for use in uses}


def _check_names(root: Node) -> None:
    for part in PARTS:
        for name, node in root[part].fields.items():
            if not re.fullmatch(r"[A-Za-z0-9._-]+", name):
                raise node.error("a name has only letters, digits, '.', '_' and '-'")
    for part in PARTS[1:]:
        for service in root["services"].fields.values():
            for name, use in references(service, part).items():
                if name not in root[part].fields:
                    raise use.error(f"{name[:80]!r} is not defined; add it under the top-level `{part}`")


def resolved(project: Project, named: Sequence[str] = ()) -> Project:
    """Its services are in an order in which they can start."""
    root = project.root
    root = screened(
        root.updated(services=root["services"].holding(_active(project, named))), project.sources.reading
    )
    if not root["services"].fields:
        remedy = "turn a profile on with --profile" if project.service_names else "add one under `services`"
        raise root.error(f"there is no service to run; {remedy}")
    services = {name: _explicit(project, service) for name, service in root["services"].fields.items()}
    root = root.without("version").updated(name=project.name, services=root["services"].holding(services))
    if any("default" in service["networks"].fields for service in services.values()):
        root = root.updated(networks=root["networks"].holding({"default": {}, **root["networks"].fields}))
    _check_names(root)
    return replace(project, root=root)
