"""The limits on what users may ask for, checked before a request reaches the log."""

import re
from collections.abc import Mapping, Sequence
from ipaddress import IPv4Address, IPv4Network

from swarm.errors import InvalidInput
from swarm.records import MoveLimits, NodeFacts
from swarm.specs import Port

MAX_REPLICAS = 30_000
MAX_PORTS = 16_384
MAX_LABEL_BYTES = 64 << 10
MAX_VCPUS = 255
MIN_MEMORY_MIB = 128
MAX_MEMORY_MIB = 1 << 24
MAX_FILE_BYTES = 1000 << 10
MAX_PROCESS_BYTES = 120 * 1024
MAX_STOP_TIMEOUT = 24 * 3600
MAX_MOVE_TIMEOUT = 7 * 24 * 3600
MIN_BANDWIDTH = 128 << 10

_SPECIAL_SUBNETS = tuple(map(IPv4Network, ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3")))
_KEY = re.compile(r"[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=")
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,62}")
# Leaves room for ".30000" within the 63 characters of a host name.
_SERVICE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,56}")


def check_name(kind: str, name: str) -> None:
    if not _NAME.fullmatch(name) or ".." in name or name.endswith("."):
        raise InvalidInput(
            f"invalid {kind} name {name[:80]!r}: use up to 63 letters, digits, '_', '-' and inner dots, "
            "starting with a letter or digit"
        )


def check_long_name(kind: str, name: str) -> None:
    """For what is never a name in DNS."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,254}", name):
        raise InvalidInput(
            f"invalid {kind} name {name[:80]!r}: use up to 255 letters, digits, '_', '-' and '.', "
            "starting with a letter or digit"
        )


def check_vm_name(name: str) -> None:
    check_name("VM", name)
    if re.fullmatch(r"[^.]+\.[0-9]+", name):
        raise InvalidInput(f"names like {name!r} are kept for the replicas of services; use '-' for the dot")


def check_service_name(name: str) -> None:
    if not _SERVICE_NAME.fullmatch(name):
        raise InvalidInput(
            f"invalid service name {name[:80]!r}: use up to 57 letters, digits, '_' and '-', "
            "starting with a letter or digit"
        )


def check_range(what: str, value: float, lowest: float, highest: float) -> None:
    if not lowest <= value <= highest:
        raise InvalidInput(f"{what} must be between {lowest} and {highest}, not {value}")


def check_process(command: Sequence[str], env: Sequence[str]) -> None:
    for variable in env:
        if variable.find("=") < 1:
            raise InvalidInput(f"invalid environment variable {variable[:80]!r}: write NAME=VALUE")
    words = [*command, *env]
    if any("\0" in word for word in words):
        raise InvalidInput("the command and the environment cannot hold a NUL character")
    if sum(len(word.encode()) + 8 for word in words) > MAX_PROCESS_BYTES:
        raise InvalidInput(f"the command and the environment exceed {MAX_PROCESS_BYTES // 1024} KiB together")


def check_ports(ports: Sequence[Port]) -> None:
    check_range("the number of ports in --publish", len(ports), 0, MAX_PORTS)
    seen = set()
    for port in ports:
        check_range("a published port in --publish", port.published, 0, 65535)
        check_range("a target port in --publish", port.target, 1, 65535)
        if port.published and (port.published, port.protocol) in seen:
            raise InvalidInput(f"port {port.published} is published twice; keep one")
        seen.add((port.published, port.protocol))


def check_labels(flag: str, labels: Mapping[str, str]) -> None:
    for name in labels:
        if not name.strip() or "=" in name or not name.isprintable():
            raise InvalidInput(f"invalid {flag} {name[:80]!r}: write NAME=VALUE, with a visible name")
    if sum(len(f"{name}={value}".encode()) + 8 for name, value in labels.items()) > MAX_LABEL_BYTES:
        raise InvalidInput(f"the labels of {flag} exceed {MAX_LABEL_BYTES >> 10} KiB together; use a config")


def parse_subnet(text: str) -> IPv4Network:
    invalid = f"invalid --subnet {text[:80]!r}"
    try:
        subnet = IPv4Network(text)
    except ValueError:
        raise InvalidInput(
            f"{invalid}: write an IPv4 subnet with no host bits, such as 10.50.0.0/24"
        ) from None
    if not 8 <= subnet.prefixlen <= 29:
        raise InvalidInput(f"{invalid}: the prefix must be from /8 to /29")
    if special := next(filter(subnet.overlaps, _SPECIAL_SUBNETS), None):
        raise InvalidInput(f"{invalid}: {special} is reserved; choose a private range, such as 10.50.0.0/24")
    return subnet


def check_node_id(node_id: str) -> None:
    if not re.fullmatch(r"[0-9a-f]{32}", node_id):
        raise InvalidInput("the node's id is malformed")


def check_facts(facts: NodeFacts) -> None:
    """Every node builds its tunnels from these, so one bad record would break them all."""
    check_name("node", facts.name)
    check_range("the join port", facts.join_port, 1, 65535)
    check_range("the WireGuard port", facts.wireguard_port, 1, 65535)
    check_range("the node's memory, in MiB,", facts.memory_mib, 0, 1 << 40)
    try:
        IPv4Address(facts.address)
    except ValueError:
        raise InvalidInput(f"{facts.address[:80]!r} is not an IPv4 address") from None
    if not _KEY.fullmatch(facts.public_key):
        raise InvalidInput("the node's WireGuard key is malformed")
    if facts.sealing_key and not _KEY.fullmatch(facts.sealing_key):
        raise InvalidInput("the node's sealing key is malformed")


def check_move_limits(limits: MoveLimits) -> None:
    check_range("--max-downtime, in ms,", limits.max_downtime_ms, 1, 60_000)
    check_range("--timeout, in seconds,", limits.timeout, 0.001, MAX_MOVE_TIMEOUT)
    if limits.bandwidth:
        check_range("--bandwidth, in bytes a second,", limits.bandwidth, MIN_BANDWIDTH, 1 << 40)
