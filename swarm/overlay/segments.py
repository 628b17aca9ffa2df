"""The bridge, VXLAN link and taps of every segment. These calls block."""

import fcntl
import os
import struct
from collections.abc import Iterable, Mapping
from ipaddress import IPv4Network
from pathlib import Path

from swarm.errors import NotFound
from swarm.overlay import names
from swarm.overlay.kernel import (
    Kernel,
    Link,
    Route,
    disable_ipv6,
    link_index,
    our_links,
    our_links_that_are_up,
    our_taps,
    set_sysctl,
)
from swarm.overlay.names import Card
from swarm.overlay.plan import Layout, Segment, Share, mac_address
from swarm.overlay.switch import AT_HOST, AT_TAP, Entries, Place, Switch

_TUNSETIFF = 0x400454CA
_TUNSETPERSIST = 0x400454CB
_TUNSETOWNER = 0x400454CC
_TAP_WITHOUT_PACKET_INFO = 0x1002

# A bridge drops in silence what exceeds a port's MTU, and a running guest keeps its MTU when the
# segment's shrinks. So ports take any frame; one too large for the tunnel is answered with ICMP.
_PORT_MTU = 65000
_PORT_SETTINGS = {
    "learning": 0,
    "unicast_flood": 0,
    "mcast_flood": 0,
    "bcast_flood": 0,
    "mode": 1,  # hairpin: br_netfilter bridges a DNATed packet, perhaps back out of the port it came from
}


def places_of(share: Share) -> dict[Card, Place]:
    places = {(each.vni, each.address): each.host or AT_TAP for each in share.endpoints}
    return places | {(each.vni, each.address): AT_HOST for each in share.virtual_addresses}


def _peer_places(layout: Layout) -> dict[str, Place]:
    peers = layout.tunnel.peers if layout.tunnel else ()
    return {peer.segment_address: peer.tunnel_address for peer in peers}


def _own_addresses(layout: Layout) -> object:
    return layout.tunnel and layout.tunnel.address, layout.segment_address


def _make_persistent_tap(name: str) -> None:
    with Path("/dev/net/tun").open("r+b", buffering=0) as device:
        fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TAP_WITHOUT_PACKET_INFO))
        fcntl.ioctl(device, _TUNSETOWNER, os.geteuid())  # any user may open a tap that has no owner
        fcntl.ioctl(device, _TUNSETPERSIST, 1)


class Segments:
    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._layout: Layout | None = None
        self._places: dict[int, dict[str, Place]] = {}  # of VMs and services, by VNI
        self._switches: dict[int, Switch] = {}
        self.links: dict[str, int] = {}  # those that should be up, with their indexes

    def reconcile(self, layout: Layout, shares: Iterable[Share]) -> None:
        """Starts from what the kernel has."""
        self._layout, self._places, self._switches, self.links = None, {}, {}, {}
        for share in shares:
            self.move(places_of(share))
        self.rearrange(layout)

    def move(self, places: Mapping[Card, Place | None]) -> None:
        for (vni, address), place in places.items():
            if place is None:
                self._places.get(vni, {}).pop(address, None)
            else:
                self._places.setdefault(vni, {})[address] = place
            if switch := self._switches.get(vni):
                switch.move(address, place)

    def rearrange(self, layout: Layout) -> None:
        """Leaves alone the segments that stay as they are."""
        old, peers = self._layout, _peer_places(layout)
        kept: set[int] = set()
        if old and _own_addresses(old) == _own_addresses(layout):
            kept = {segment.vni for segment in set(old.segments) & set(layout.segments)}
            for address in {address for address, _ in _peer_places(old).items() ^ peers.items()}:
                for vni in kept:
                    self._switches[vni].move(address, peers.get(address))
        self._switches = {vni: self._switches[vni] for vni in kept}
        self._remove_links_outside(layout)

        routes = set()
        if layout.tunnel is not None:
            # While the tunnel is down, its packets would take the default route, in the clear.
            routes.add(Route(str(IPv4Network(layout.tunnel.subnet))))
        self._set_up(layout, [segment for segment in layout.segments if segment.vni not in kept])
        for segment in layout.segments:
            bridge = self._switches[segment.vni].bridge
            routes.add(Route(str(IPv4Network(segment.subnet)), bridge, layout.segment_address))
        self._kernel.set_routes(routes)
        self._places = {vni: places for vni, places in self._places.items() if places}
        self._layout = layout

    def has(self, vni: int) -> bool:
        return vni in self._switches

    def create_tap(self, vni: int, address: str) -> str:
        name = names.tap_name(vni, address)
        if is_new := link_index(name) is None:
            _make_persistent_tap(name)
        try:
            self._plug_in(vni, address)
        except Exception:
            if is_new and (tap := self.forget_tap(vni, address)):
                self._kernel.delete_link(tap)
            raise
        return name

    def adopt_tap(self, spare: str, vni: int, address: str) -> str:
        name = names.tap_name(vni, address)
        if tap := link_index(spare):
            if leftover := self.forget_tap(vni, address):
                self._kernel.delete_link(leftover)
            self._rename(tap, name)
        self._plug_in(vni, address)
        return name

    def release_tap(self, vni: int, address: str, spare: str) -> None:
        if tap := self.forget_tap(vni, address):
            self._kernel.set_link(tap, state="down", master=0)
            self._rename(tap, spare)

    def forget_tap(self, vni: int, address: str) -> int | None:
        """Returns the index of its link, if it has one."""
        name = names.tap_name(vni, address)
        self.links.pop(name, None)
        if switch := self._switches.get(vni):
            switch.drop_tap(address)
        return link_index(name)

    def are_links_up(self, others: Mapping[str, int]) -> bool:
        found = our_links_that_are_up()
        for name in self.links.keys() - found.keys():
            # A tap that began as a spare one ends with its VM.
            if (card := names.parse_tap_name(name)) and link_index(name) is None:
                self.forget_tap(*card)
        return {**self.links, **others}.items() <= found.items()

    def _rename(self, tap: int, name: str) -> None:
        self._kernel.set_link(tap, state="down")  # older kernels rename no link that is up
        self._kernel.set_link(tap, ifname=name)

    def _plug_in(self, vni: int, address: str) -> None:
        if (switch := self._switches.get(vni)) is None:
            raise NotFound(f"network segment {vni} has just left this node; the agent's log says why")
        tap = self._kernel.link(names.tap_name(vni, address))
        switch.add_tap(address, self._attach(tap, switch.bridge, answer_arp=True))

    def _remove_links_outside(self, layout: Layout) -> None:
        wanted = {names.bridge_name(segment.vni) for segment in layout.segments}
        if layout.tunnel is not None:
            wanted |= {names.vxlan_name(segment.vni) for segment in layout.segments}
        for name, index in our_links().items():
            if names.is_segment_link(name) and name not in wanted:
                self.links.pop(name, None)
                self._kernel.delete_link(index)

    def _set_up(self, layout: Layout, segments: list[Segment]) -> None:
        found, addresses = our_links(), self._kernel.addresses()
        taps: dict[int, dict[str, int]] = {segment.vni: {} for segment in segments}
        has_past = any(name(vni) in found for vni in taps for name in (names.bridge_name, names.vxlan_name))
        switches = {}
        for segment in segments:
            bridge = self._bridge(segment)
            own_addresses = {(segment.gateway, 32), (layout.segment_address, 32)}
            self._kernel.set_addresses(bridge, addresses[bridge], own_addresses)
            vxlan = self._vxlan(segment.vni, layout.tunnel.address, bridge) if layout.tunnel else None
            switches[segment.vni] = Switch(self._kernel, bridge, vxlan)
        for vni, address in our_taps():
            if vni in taps and (tap := self._kernel.find_link(names.tap_name(vni, address))):
                taps[vni][address] = self._attach(tap, switches[vni].bridge, answer_arp=True)
        entries = Entries(self._kernel) if has_past else None
        for segment in segments:
            vni, own = segment.vni, dict.fromkeys((segment.gateway, layout.segment_address), AT_HOST)
            if entries:
                switches[vni].recall(entries)
            switches[vni].mend(self._places.get(vni, {}) | _peer_places(layout) | own, taps[vni])
        self._switches |= switches

    def _bridge(self, segment: Segment) -> int:
        name, mac = names.bridge_name(segment.vni), mac_address(segment.gateway)
        bridge = self._kernel.find_link(name)
        if bridge is not None and (bridge.kind, bridge.mac) != ("bridge", mac):
            self._kernel.delete_link(bridge.index)
            bridge = None
        if bridge is None:
            # A bridge takes on its ports' MTU unless its own has been changed since it was made.
            bridge = self._kernel.add_link(name, "bridge", address=mac, mtu=_PORT_MTU, br_mcast_snooping=0)
        disable_ipv6(name)
        # The host would answer ARP with the gateway's MAC for its segment address too. The taps answer.
        set_sysctl(f"ipv4/conf/{name}/arp_ignore", 8)
        # We route back out of the same bridge, and no guest may be advised to bypass us.
        set_sysctl(f"ipv4/conf/{name}/send_redirects", 0)
        # For published ports on 127.0.0.1. The firewall keeps guests from using loopback addresses.
        set_sysctl(f"ipv4/conf/{name}/route_localnet", 1)
        self._kernel.set_link(bridge.index, mtu=segment.mtu, state="up")
        self.links[name] = bridge.index
        return bridge.index

    def _vxlan(self, vni: int, tunnel_address: str, bridge: int) -> int:
        name = names.vxlan_name(vni)
        vxlan = self._kernel.find_link(name)
        if vxlan is not None and vxlan.vxlan_source != tunnel_address:
            self._kernel.delete_link(vxlan.index)
            vxlan = None
        if vxlan is None:
            vxlan = self._kernel.add_link(
                name,
                "vxlan",
                vxlan_id=vni,
                vxlan_local=tunnel_address,
                vxlan_port=names.VXLAN_PORT,
                vxlan_learning=0,
            )
        return self._attach(vxlan, bridge, answer_arp=False)

    def _attach(self, port: Link, bridge: int, *, answer_arp: bool) -> int:
        disable_ipv6(port.name)
        if port.master != bridge:
            # Down until it has its settings, or the bridge would learn from its first frames.
            self._kernel.set_link(port.index, state="down", mtu=_PORT_MTU, master=bridge)
        self._kernel.netlink.brport("set", index=port.index, proxyarp=int(answer_arp), **_PORT_SETTINGS)
        self._kernel.set_link(port.index, state="up")
        self.links[port.name] = port.index
        return port.index
