"""What a service's keys say of its VMs. Each function gives some fields of the request."""

import math
from collections.abc import Callable
from typing import Any

from cli.compose.project import Project
from cli.compose.scalars import is_true
from cli.compose.tree import Node, Reading
from cli.syntax.grants import parse_mode, parse_owner
from cli.syntax.mounts import parse_tmpfs
from cli.syntax.quantities import parse_capacity, parse_duration, parse_millicpus, parse_size
from swarm.specs import FileGrant, HealthCheck, Mount, Port, SnapshotPolicy, VmSpec
from swarm.validation import MIN_MEMORY_MIB

Fields = dict[str, Any]

_DEFAULT = VmSpec(image="")


def stored_name(project: Project, part: str, name: str) -> str:
    """Of a network, a volume, a secret or a config."""
    node = project.root[part][name]
    return node["name"].text or (name if is_true(node["external"]) else f"{project.name}_{name}")


def one_of(first: Node, second: Node, parse: Callable[[str], int]) -> int | None:
    """Two keys that mean the same must agree."""
    one, other = first.read(parse, None), second.read(parse, None)
    if None not in (one, other) and one != other:
        raise second.error(f"it contradicts {first.key}; keep one")
    return other if one is None else one


def cpus(service: Node) -> Fields:
    resources = service["deploy"]["resources"]
    limit = one_of(service["cpus"], resources["limits"]["cpus"], parse_millicpus)
    reserved = resources["reservations"]["cpus"].read(parse_millicpus, 0)
    wanted = limit or service["cpu_count"].read(parse_millicpus, 0) or (reserved if reserved > 1000 else 0)
    vcpus = service["x-vm"]["vcpus"].read(int, math.ceil(wanted / 1000) or None)
    return {"vcpus": vcpus, "reserved_millicpus": reserved}


def memory(service: Node, reading: Reading) -> Fields:
    """All of a VM's memory is reserved, so a reservation only sets the least that it has."""
    resources = service["deploy"]["resources"]
    limits = service["mem_limit"], resources["limits"]["memory"]
    reservations = service["mem_reservation"], resources["reservations"]["memory"]
    limit, reserved = one_of(*limits, parse_capacity), one_of(*reservations, parse_capacity) or 0
    size = service["x-vm"]["memory"].read(parse_capacity, None)
    if size is None and limit:
        size = max(limit, MIN_MEMORY_MIB)
        if size != limit:
            reading.warn(limits[0] or limits[1], f"it is raised to {size}m, the least that a VM has")
    if size and reserved > size:
        raise (reservations[0] or reservations[1]).error(f"it is above the limit of {size}m; lower it")
    return {"memory_mib": reserved if size is None and reserved > _DEFAULT.memory_mib else size}


def snapshots(vm: Node) -> SnapshotPolicy | None:
    if not vm["snapshot_interval"]:
        if vm["snapshot_keep"]:
            raise vm["snapshot_keep"].error("add snapshot_interval, or no snapshot is taken")
        return None
    return SnapshotPolicy(
        interval=vm["snapshot_interval"].read(parse_duration, 0.0),
        keep=vm["snapshot_keep"].read(int, _DEFAULT.snapshots.keep),
    )


def health_check(node: Node) -> HealthCheck:
    if is_true(node["disable"]) or node["test"].texts[:1] == ("NONE",):
        return HealthCheck(test=("NONE",))
    test = node["test"].texts
    periods = ("interval", "timeout", "start_period", "start_interval")
    return HealthCheck(
        test=("CMD-SHELL", " ".join(test[1:])) if test[:1] == ("CMD-SHELL",) and test[1:] else test,
        retries=node["retries"].read(int, 0),
        **{name: node[name].read(parse_duration, 0.0) for name in periods},
    )


def ports(node: Node) -> tuple[Port, ...]:
    found = {
        Port(
            published=item["published"].read(int, 0),
            target=int(item["target"].text),
            protocol="udp" if item["protocol"].text == "udp" else "tcp",
            mode="host" if item["mode"].text == "host" else "ingress",
        )
        for item in node.items
    }
    return tuple(sorted(found, key=lambda port: (port.target, port.published, port.protocol, port.mode)))


def _mount(project: Project, node: Node) -> Mount:
    kind, source, target = node["type"].text, node["source"].text, node["target"].text
    read_only = is_true(node["read_only"])
    if kind == "bind":
        if source.endswith(("/docker.sock", "/containerd.sock", "/podman.sock")):
            raise node.error("it is not supported: a guest cannot reach a socket of the host's")
        return Mount(type="bind", source=source, target=target, read_only=read_only)
    if kind == "tmpfs":
        size = node["tmpfs"]["size"].read(parse_size, 0)
        return Mount(type="tmpfs", source=source, target=target, read_only=read_only, size_mib=size)
    if not source:
        if read_only:
            raise node.error("an anonymous volume is part of the VM's own disk, which is writable; name it")
        project.sources.reading.warn(
            node, "an anonymous volume ends with its replica; name it to keep its data"
        )
        return Mount(type="anonymous", target=target)
    return Mount(
        type="volume",
        source=stored_name(project, "volumes", source),
        target=target,
        read_only=read_only,
        no_copy=is_true(node["volume"]["nocopy"]),
        size_mib=volume_size(project.root["volumes"][source]),
    )


def volume_size(volume: Node) -> int:
    return volume["driver_opts"]["size"].read(parse_capacity, 0)


def mounts(project: Project, service: Node) -> tuple[Mount, ...]:
    """In the order of their paths, so that one inside another comes after it."""
    found = [_mount(project, item) for item in service["volumes"].items]
    found += [mount for item in service["tmpfs"].items for mount in item.read(parse_tmpfs, [])]
    if size := service["shm_size"].read(parse_size, 0):
        found.append(Mount(type="tmpfs", target="/dev/shm", size_mib=size))
    return tuple(sorted(found, key=lambda mount: mount.target))


def grants(project: Project, service: Node, part: str) -> tuple[FileGrant, ...]:
    return tuple(
        FileGrant(
            source=stored_name(project, part, item["source"].text),
            target=item["target"].text,
            uid=item["uid"].read(parse_owner, 0),
            gid=item["gid"].read(parse_owner, 0),
            mode=item["mode"].read(parse_mode, FileGrant(source="").mode),
        )
        for item in sorted(service[part].items, key=lambda item: item["target"].text)
    )
