"""Docker's placeholders, such as {{.Task.Slot}}, in a service's host name, environment and mounts."""

import re
from collections.abc import Mapping

from msgspec.structs import replace

from swarm.records import Node, Service
from swarm.specs import VmSpec

OF_REPLICA = ("Service.ID", "Service.Name", "Task.ID", "Task.Name", "Task.Slot")
OF_NODE = ("Node.ID", "Node.Hostname")
MAX_HOSTNAME = 64

_PLACEHOLDER = re.compile(r"\{\{ *\.([A-Za-z.]+) *\}\}")


def placeholders(text: str) -> set[str]:
    return set(_PLACEHOLDER.findall(text))


def fill_in(text: str, values: Mapping[str, str]) -> str:
    """Anything else in braces stays as it is."""
    return _PLACEHOLDER.sub(lambda match: values.get(match[1], match[0]), text)


def has_placeholders(spec: VmSpec) -> bool:
    return "{{" in "".join((spec.hostname, *spec.env, *(mount.source for mount in spec.mounts)))


def fill_in_spec(spec: VmSpec, values: Mapping[str, str]) -> VmSpec:
    hostname = fill_in(spec.hostname, values)
    return replace(
        spec,
        hostname=hostname if "{{" in hostname else hostname[:MAX_HOSTNAME],
        env=tuple(fill_in(variable, values) for variable in spec.env),
        mounts=tuple(replace(mount, source=fill_in(mount.source, values)) for mount in spec.mounts),
    )


def replica_values(service: Service, slot: int, vm_id: str = "") -> dict[str, str]:
    own = service.id, service.name, vm_id, f"{service.name}.{slot}", str(slot)
    return dict(zip(OF_REPLICA, own, strict=True))


def node_values(node: Node) -> dict[str, str]:
    return dict(zip(OF_NODE, (node.id, node.name), strict=True))
