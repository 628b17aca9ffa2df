"""Who has which address. Everything here follows from the replicated state alone."""

import functools
from collections.abc import Iterator, Set
from ipaddress import IPv4Address, IPv4Network

from swarm.errors import Conflict
from swarm.records import Network

SUBNET_POOLS = IPv4Network("10.216.0.0/13"), IPv4Network("172.24.0.0/13")

_parse_subnet = functools.lru_cache(maxsize=1024)(IPv4Network)


@functools.lru_cache(maxsize=4)
def node_ranges(node_subnet: str) -> tuple[IPv4Network, IPv4Network]:
    """Halves the nodes' subnet: addresses in the tunnel, and addresses on the guests' segments."""
    tunnel, segment = _parse_subnet(node_subnet).subnets()
    return tunnel, segment


def max_nodes(node_subnet: str) -> int:
    return node_ranges(node_subnet)[0].num_addresses - 2


@functools.lru_cache(maxsize=4096)
def tunnel_address(node_subnet: str, number: int) -> str:
    return str(node_ranges(node_subnet)[0][number])


@functools.lru_cache(maxsize=4096)
def segment_address(node_subnet: str, number: int) -> str:
    return str(node_ranges(node_subnet)[1][number])


def gateway(network: Network) -> str:
    return str(_parse_subnet(network.subnet)[1])


def capacity(network: Network) -> int:
    """All but the subnet's own address, the gateway's and the broadcast address."""
    return _parse_subnet(network.subnet).num_addresses - 3


def next_free_address(network: Network, taken: Set[str]) -> str:
    subnet = _parse_subnet(network.subnet)
    first, count = int(subnet[2]), capacity(network)
    start = int(IPv4Address(network.last_address)) + 1 - first if network.last_address else 0
    for step in range(count):
        candidate = str(IPv4Address(first + (start + step) % count))
        if candidate not in taken:
            return candidate
    raise Conflict(f"all {count} addresses of {network.subnet} are in use; remove VMs that have stopped")


def is_usable_address(network: Network, text: str) -> bool:
    subnet = _parse_subnet(network.subnet)
    try:
        return subnet[2] <= IPv4Address(text) <= subnet[-2]
    except ValueError:
        return False


def pool_subnets() -> Iterator[IPv4Network]:
    """Those that a network may be given, each with room for 1,021 addresses."""
    for pool in SUBNET_POOLS:
        yield from pool.subnets(new_prefix=22)
