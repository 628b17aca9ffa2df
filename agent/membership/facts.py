"""What this node tells the swarm about itself."""

import functools
import os
from ipaddress import IPv4Network

from agent.config import Config
from swarm.errors import Conflict, InvalidInput
from swarm.levels import LEVEL
from swarm.overlay.underlay import LocalAddress, local_addresses, overlapping_route, source_address_towards
from swarm.overlay.wireguard import public_key
from swarm.records import NodeFacts
from swarm.sealing import sealing_key

_HOST_RESERVE_MIB = 512


def _memory_for_vms() -> int:
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") >> 20
    return max(0, total - max(_HOST_RESERVE_MIB, total // 20))


@functools.lru_cache(maxsize=4)
def _public_keys(private_key: str) -> tuple[str, str]:
    return public_key(private_key), sealing_key(private_key)


def node_facts(config: Config, private_key: str, address: str) -> NodeFacts:
    wireguard, sealing = _public_keys(private_key)
    memory = config.vm.total_memory_mib
    return NodeFacts(
        name=config.name,
        address=address,
        join_port=config.network.join_port,
        wireguard_port=config.network.wireguard_port,
        public_key=wireguard,
        cpus=len(os.sched_getaffinity(0)),
        memory_mib=_memory_for_vms() if memory is None else memory,
        level=LEVEL,
        sealing_key=sealing,
    )


async def local_address_exists(address: str) -> bool:
    return any(local.address == address for local in await local_addresses())


async def choose_address(wanted: str, towards: str | None = None) -> LocalAddress:
    """The address that other nodes will use. `wanted` is an address, an interface, or empty."""
    candidates = await local_addresses()
    listing = ", ".join(f"{local.address} on {local.interface}" for local in candidates) or "none"
    if wanted:
        for local in candidates:
            if wanted in (local.address, local.interface):
                return local
        raise InvalidInput(f"{wanted!r} is not an address or interface of this machine, which has: {listing}")
    if len(candidates) == 1:
        return candidates[0]
    if routed := await source_address_towards(towards):
        return routed
    raise InvalidInput(f"cannot tell which address other nodes should use ({listing}); give --advertise-addr")


async def check_subnets_are_free(*subnets: str) -> None:
    for subnet in subnets:
        if route := await overlapping_route(str(IPv4Network(subnet))):
            raise Conflict(
                f"the overlay's subnet {subnet} overlaps this machine's route to {route}; "
                "choose other subnets under [network] on the swarm's first node"
            )
