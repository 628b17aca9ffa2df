"""What the host's own network looks like."""

import asyncio
import socket
from collections.abc import Callable
from ipaddress import IPv4Address, IPv4Network
from typing import Any, TypeVar

import msgspec
from pyroute2 import IPRoute, NetlinkError

from swarm.errors import InvalidInput
from swarm.overlay import names
from swarm.overlay.kernel import our_links

T = TypeVar("T")

_MAIN_TABLE = 254
# Anything wider stands in for the default route, as the two halves that VPN clients install do.
_WIDEST_REAL_PREFIX = 8


class LocalAddress(msgspec.Struct, frozen=True):
    address: str
    prefix_length: int
    interface: str
    mtu: int


def _local_addresses(netlink: IPRoute) -> dict[LocalAddress, int]:
    """Each with the index of its link."""
    found = {}
    for message in netlink.addr("dump", family=socket.AF_INET):
        address, index = message.get("local"), message["index"]
        try:
            link = netlink.link("get", index=index)[0]
        except NetlinkError:
            continue  # deleted since the dump
        name = link.get("ifname")
        if not IPv4Address(address).is_loopback and not names.is_ours(name):
            found[LocalAddress(address, message["prefixlen"], name, link.get("mtu"))] = index
    return found


def _default_route(netlink: IPRoute) -> Any:
    routes = netlink.route("dump", family=socket.AF_INET, table=_MAIN_TABLE)
    defaults = [route for route in routes if route["dst_len"] == 0]
    return min(defaults, key=lambda route: route.get("priority") or 0, default=None)


def _source_address_towards(netlink: IPRoute, ip: str | None) -> LocalAddress | None:
    addresses = _local_addresses(netlink)
    source = None
    if ip is None:
        route = _default_route(netlink)
        if route is None:
            return None
        hop = (route.get("multipath") or [route])[0]
        source, ip = route.get("prefsrc"), hop.get("gateway")
        if source is None and ip is None:  # a point-to-point link
            return next((each for each, index in addresses.items() if index == hop.get("oif")), None)
    if source is None:
        try:
            source = netlink.route("get", dst=ip)[0].get("prefsrc")
        except NetlinkError:
            return None
    return next((each for each in addresses if each.address == source), None)


def _host_routes(netlink: IPRoute) -> list[IPv4Network]:
    ours = set(our_links().values())
    return [
        IPv4Network((route.get("dst"), route["dst_len"]))
        for route in netlink.route("dump", family=socket.AF_INET)
        if route["proto"] != names.ROUTE_PROTOCOL
        and route.get("oif") not in ours
        and route["dst_len"] >= _WIDEST_REAL_PREFIX
    ]


async def _ask(question: Callable[[IPRoute], T]) -> T:
    def ask() -> T:
        with IPRoute(groups=0) as netlink:
            return question(netlink)

    return await asyncio.to_thread(ask)


async def local_addresses() -> list[LocalAddress]:
    """IPv4 addresses, apart from loopback and the overlay's own."""
    return list(await _ask(_local_addresses))


async def source_address_towards(ip: str | None) -> LocalAddress | None:
    """The address from which the host would reach `ip`; with None, the one on its default route."""
    try:
        target = None if ip is None else str(IPv4Address(ip))
    except ValueError:
        raise InvalidInput(f"{ip!r} is not an IPv4 address; write it like 192.0.2.1") from None
    return await _ask(lambda netlink: _source_address_towards(netlink, target))


async def host_routes() -> list[IPv4Network]:
    """Their destinations, apart from default routes and the overlay's own."""
    return await _ask(_host_routes)


async def overlapping_route(cidr: str) -> str | None:
    """The destination of a host route that shares addresses with `cidr`."""
    try:
        subnet = IPv4Network(cidr)
    except ValueError:
        raise InvalidInput(f"{cidr!r} is not an IPv4 subnet; write it like 10.213.0.0/16") from None
    return next((str(route) for route in await host_routes() if route.overlaps(subnet)), None)
