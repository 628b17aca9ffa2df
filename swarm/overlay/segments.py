"""The bridge, VXLAN link and taps of every segment. These calls block."""

import fcntl
import os
import struct
from collections.abc import Set
from ipaddress import IPv4Network
from pathlib import Path

from swarm.errors import NotFound
from swarm.overlay import names
from swarm.overlay.kernel import Kernel, Link, Route, disable_ipv6, our_links, set_sysctl
from swarm.overlay.plan import Plan, Segment, mac_address
from swarm.overlay.switch import Switch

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


def _hosts(plan: Plan, segment: Segment) -> dict[str, str | None]:
    hosts = {endpoint.address: endpoint.host for endpoint in segment.endpoints}
    if plan.tunnel is not None:
        hosts.update((peer.segment_address, peer.tunnel_address) for peer in plan.tunnel.peers)
    return hosts


def _tunnel_end(plan: Plan) -> tuple[str, str] | None:
    return None if plan.tunnel is None else (plan.tunnel.address, plan.tunnel.subnet)


def same_links(old: Plan, new: Plan) -> bool:
    """Whether `Segments.move` is all that it takes to get from one plan to the other."""

    def layout(plan: Plan) -> object:
        segments = {(each.vni, each.subnet, each.gateway, each.mtu) for each in plan.segments}
        return _tunnel_end(plan), plan.segment_address, segments

    return layout(old) == layout(new)


def _make_persistent_tap(name: str) -> None:
    with Path("/dev/net/tun").open("r+b", buffering=0) as device:
        fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TAP_WITHOUT_PACKET_INFO))
        fcntl.ioctl(device, _TUNSETOWNER, os.geteuid())  # any user may open a tap that has no owner
        fcntl.ioctl(device, _TUNSETPERSIST, 1)


class Segments:
    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._switches: dict[int, Switch] = {}
        self.links: dict[str, int] = {}  # those that should be up, with their indexes

    def reconcile(self, plan: Plan) -> None:
        """Starts from what the kernel has."""
        self._switches, self.links = {}, {}
        found = our_links()
        wanted = {names.bridge_name(segment.vni) for segment in plan.segments}
        if plan.tunnel is not None:
            wanted |= {names.vxlan_name(segment.vni) for segment in plan.segments}
        for name in found.keys() - wanted:
            if names.is_segment_link(name):
                self._kernel.delete_link(found[name])

        routes = set()
        if plan.tunnel is not None:
            # While the tunnel is down, its packets would take the default route, in the clear.
            routes.add(Route(str(IPv4Network(plan.tunnel.subnet))))
        taps = [tap for name in found if (tap := names.parse_tap_name(name))]
        for segment in plan.segments:
            bridge = self._bridge(segment, plan.segment_address)
            vxlan = None if plan.tunnel is None else self._vxlan(segment.vni, plan.tunnel.address, bridge)
            attached = {
                address: self._tap(vni, address, bridge) for vni, address in taps if vni == segment.vni
            }
            switch = Switch(self._kernel, bridge, vxlan, {segment.gateway, plan.segment_address})
            switch.adopt(_hosts(plan, segment), attached)
            self._switches[segment.vni] = switch
            routes.add(Route(str(IPv4Network(segment.subnet)), bridge, plan.segment_address))
        self._kernel.set_routes(routes)

    def move(self, old: Plan, new: Plan) -> None:
        """Repoints the addresses whose place differs between the plans."""
        if _tunnel_end(old) != _tunnel_end(new):
            return  # the VXLAN links are about to be replaced
        same_peers = old.tunnel is None or new.tunnel is None or old.tunnel.peers == new.tunnel.peers
        earlier = {segment.vni: segment for segment in old.segments}
        for segment in new.segments:
            previous = earlier.get(segment.vni)
            if previous is None or (same_peers and previous.endpoints == segment.endpoints):
                continue
            before, after = _hosts(old, previous), _hosts(new, segment)
            changed = {address: host for address, host in after.items() if before.get(address, "") != host}
            self._switches[segment.vni].update(changed, before.keys() - after.keys())

    def create_tap(self, vni: int, address: str) -> str:
        switch = self._switches.get(vni)
        if switch is None:
            raise NotFound(f"network segment {vni} is not set up on this node; the agent's log says why")
        name = names.tap_name(vni, address)
        is_new = self._kernel.find_link(name) is None
        try:
            switch.add_tap(address, self._tap(vni, address, switch.bridge))
        except Exception:
            if is_new:
                self.remove_tap(vni, address)
            raise
        return name

    def remove_tap(self, vni: int, address: str) -> None:
        name = names.tap_name(vni, address)
        self.links.pop(name, None)
        if switch := self._switches.get(vni):
            switch.drop_tap(address)
        if tap := self._kernel.find_link(name):
            self._kernel.delete_link(tap.index)

    def remove_taps_except(self, wanted: Set[tuple[int, str]]) -> None:
        for name in our_links():
            tap = names.parse_tap_name(name)
            if tap is not None and tap not in wanted:
                self.remove_tap(*tap)

    def _bridge(self, segment: Segment, segment_address: str) -> int:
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
        # For published ports on 127.0.0.1. The firewall keeps guests from using loopback addresses.
        set_sysctl(f"ipv4/conf/{name}/route_localnet", 1)
        self._kernel.set_link(bridge.index, mtu=segment.mtu, state="up")
        self._kernel.set_addresses(bridge.index, {(segment.gateway, 32), (segment_address, 32)})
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

    def _tap(self, vni: int, address: str, bridge: int) -> int:
        name = names.tap_name(vni, address)
        if self._kernel.find_link(name) is None:
            _make_persistent_tap(name)
        return self._attach(self._kernel.link(name), bridge, answer_arp=True)

    def _attach(self, port: Link, bridge: int, *, answer_arp: bool) -> int:
        disable_ipv6(port.name)
        if port.master != bridge:
            # Down until it has its settings, or the bridge would learn from its first frames.
            self._kernel.set_link(port.index, state="down", mtu=_PORT_MTU, master=bridge)
        self._kernel.netlink.brport("set", index=port.index, proxyarp=int(answer_arp), **_PORT_SETTINGS)
        self._kernel.set_link(port.index, state="up")
        self.links[port.name] = port.index
        return port.index
