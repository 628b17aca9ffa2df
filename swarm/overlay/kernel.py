"""Links, addresses, routes and sysctls. These calls block: deleting a link takes tens of milliseconds."""

import contextlib
import errno
import fcntl
import os
import socket
import struct
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from pyroute2 import IPRoute, NetlinkError

from swarm.errors import HostError, InvalidInput
from swarm.overlay import names

_IFF_UP = 1
_SIOCGIFFLAGS = 0x8913
_SCOPE_LINK = 253
_ROUTE_UNREACHABLE = 7
_LAST_RESORT_METRIC = 1 << 20
_ALREADY_GONE = (errno.ENOENT, errno.ENODEV, errno.ESRCH, errno.EADDRNOTAVAIL)


class Link(msgspec.Struct, frozen=True):
    name: str
    index: int
    kind: str | None
    mac: str | None
    mtu: int
    master: int | None
    vxlan_source: str | None


class Route(msgspec.Struct, frozen=True):
    """One of our routes. Without a link it makes `destination` unreachable."""

    destination: str
    link: int | None = None
    source: str | None = None


def _link(message: Any) -> Link:
    kind = message.get(("linkinfo", "kind"))
    return Link(
        name=message.get("ifname"),
        index=message["index"],
        kind=kind,
        mac=message.get("address"),
        mtu=message.get("mtu"),
        master=message.get("master"),
        vxlan_source=message.get(("linkinfo", "data", "vxlan_local")) if kind == "vxlan" else None,
    )


@contextlib.contextmanager
def unless_gone() -> Iterator[None]:
    try:
        yield
    except NetlinkError as error:
        if error.code not in _ALREADY_GONE:
            raise


@contextlib.contextmanager
def explained(purpose: str) -> Iterator[None]:
    try:
        yield
    except NetlinkError as error:
        raise HostError(f"cannot {purpose}: {os.strerror(error.code)}; run `ign doctor`") from error
    except OSError as error:
        raise HostError(f"cannot {purpose}: {error}; run `ign doctor`") from error
    except ValueError as error:
        raise InvalidInput(f"cannot {purpose}: {error}") from error


def set_sysctl(name: str, value: int) -> None:
    """Writes only a value that differs, since writing ip_forward resets other settings."""
    path = Path("/proc/sys/net") / name
    if int(path.read_text()) != value:
        path.write_text(str(value))


def disable_ipv6(link: str) -> None:
    """A link-local address would be a way into the host that our IPv4 rules do not see."""
    with contextlib.suppress(FileNotFoundError):  # a kernel without IPv6
        set_sysctl(f"ipv6/conf/{link}/disable_ipv6", 1)


def link_index(name: str) -> int | None:
    try:
        return socket.if_nametoindex(name)
    except OSError:
        return None


def our_links() -> dict[str, int]:
    return {name: index for index, name in socket.if_nameindex() if names.is_ours(name)}


def our_taps() -> dict[names.Card, int]:
    return {card: index for name, index in our_links().items() if (card := names.parse_tap_name(name))}


def our_links_that_are_up() -> dict[str, int]:
    """Costs microseconds a link, where pyroute2 takes about a millisecond to decode each."""
    found = {}
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        for name, index in our_links().items():
            with contextlib.suppress(OSError):  # deleted since it was listed
                reply = fcntl.ioctl(probe, _SIOCGIFFLAGS, struct.pack("16s24x", name.encode()))
                if struct.unpack_from("16xH", reply)[0] & _IFF_UP:
                    found[name] = index
    return found


class Kernel:
    """One netlink socket, which belongs to the thread that first uses it."""

    def __init__(self) -> None:
        self._netlink: IPRoute | None = None

    @property
    def netlink(self) -> IPRoute:
        if self._netlink is None:
            self._netlink = IPRoute(groups=0)  # by default it subscribes to events, which would pile up
        return self._netlink

    def close(self) -> None:
        if self._netlink is not None:
            self._netlink.close()
            self._netlink = None

    def link(self, name: str) -> Link:
        return _link(self.netlink.link("get", ifname=name)[0])

    def find_link(self, name: str) -> Link | None:
        with unless_gone():
            return self.link(name)
        return None

    def add_link(self, name: str, kind: str, **settings: object) -> Link:
        self.netlink.link("add", ifname=name, kind=kind, **settings)
        return self.link(name)

    def set_link(self, index: int, **settings: object) -> None:
        self.netlink.link("set", index=index, **settings)

    def delete_link(self, index: int) -> None:
        with unless_gone():
            self.netlink.link("del", index=index)

    def addresses(self) -> dict[int, set[tuple[str, int]]]:
        """With their prefix lengths, by the index of their link."""
        found = defaultdict(set)
        for message in self.netlink.addr("dump", family=socket.AF_INET):
            found[message["index"]].add((message.get("local"), message["prefixlen"]))
        return found

    def set_addresses(self, link: int, found: set[tuple[str, int]], wanted: set[tuple[str, int]]) -> None:
        """Link scope keeps the kernel from borrowing these as the source on other links."""
        # Old ones first: deleting an address also deletes later ones of the same subnet.
        for address, length in found - wanted:
            with unless_gone():
                self.netlink.addr("del", index=link, address=address, prefixlen=length)
        for address, length in wanted - found:
            self.netlink.addr("add", index=link, address=address, prefixlen=length, scope=_SCOPE_LINK)

    def our_routes(self) -> set[Route]:
        return {
            Route(
                f"{message.get('dst')}/{message['dst_len']}",
                None if message["type"] == _ROUTE_UNREACHABLE else message.get("oif"),
                message.get("prefsrc"),
            )
            for message in self.netlink.route("dump", family=socket.AF_INET, proto=names.ROUTE_PROTOCOL)
        }

    def set_routes(self, wanted: set[Route]) -> None:
        found = self.our_routes()
        for route in found - wanted:
            with unless_gone():
                self._change_route("del", route)
        for route in wanted - found:
            self._change_route("add", route)

    def _change_route(self, command: str, route: Route) -> None:
        target: dict[str, object]
        if route.link is None:
            target = {"type": _ROUTE_UNREACHABLE, "priority": _LAST_RESORT_METRIC}
        else:
            target = {"oif": route.link, "prefsrc": route.source, "scope": _SCOPE_LINK}
        self.netlink.route(command, dst=route.destination, proto=names.ROUTE_PROTOCOL, **target)


def host_addresses() -> set[str]:
    with contextlib.closing(Kernel()) as kernel:
        return {address for each in kernel.addresses().values() for address, _ in each}
