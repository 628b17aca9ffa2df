"""One segment's forwarding tables, which say where each address is. Nothing is learned or flooded."""

import socket
from collections import defaultdict
from collections.abc import Mapping

from swarm.overlay.kernel import Kernel, unless_gone
from swarm.overlay.plan import address_of_mac, mac_address

_NUD_STATIC = 0x40
_NUD_PERMANENT = 0x80
_NTF_SELF = 0x02
_NTF_MASTER = 0x04


# Where an address is: one of these two, or the tunnel address of another node.
Place = str
AT_TAP: Place = "tap"
AT_HOST: Place = "host"


class Entries:
    """What the kernel holds for all segments, by the index of a link. Reading it is slow."""

    def __init__(self, kernel: Kernel) -> None:
        self.neighbours: dict[int, set[str]] = defaultdict(set)
        self.bridge_ports: dict[int, dict[str, int]] = defaultdict(dict)
        self.vxlan_targets: dict[int, dict[str, str]] = defaultdict(dict)
        for entry in kernel.netlink.neigh("dump", family=socket.AF_INET):
            if entry["state"] == _NUD_PERMANENT and entry.get("lladdr") == mac_address(entry.get("dst")):
                self.neighbours[entry["ifindex"]].add(entry.get("dst"))
        for entry in kernel.netlink.fdb("dump"):
            address = address_of_mac(entry.get("lladdr"))
            if address is None or entry.get("vlan"):
                continue
            if bridge := entry.get("master"):
                self.bridge_ports[bridge][address] = entry["ifindex"]
            else:
                self.vxlan_targets[entry["ifindex"]][address] = entry.get("dst")


class Switch:
    """Remembers what the kernel holds, so that a move is one or two netlink calls and no dump."""

    def __init__(self, kernel: Kernel, bridge: int, vxlan: int | None) -> None:
        self.bridge = bridge
        self._netlink = kernel.netlink
        self._vxlan = vxlan
        self._places: dict[str, Place] = {}  # as planned
        self._taps: dict[str, int] = {}
        # The kernel's three tables, each by IP address.
        self._neighbours: set[str] = set()
        self._bridge_ports: dict[str, int] = {}
        self._vxlan_targets: dict[str, str] = {}

    def recall(self, entries: Entries) -> None:
        self._neighbours = entries.neighbours[self.bridge]
        self._bridge_ports = entries.bridge_ports[self.bridge]
        self._vxlan_targets = entries.vxlan_targets[self._vxlan] if self._vxlan else {}

    def mend(self, places: Mapping[str, Place], taps: Mapping[str, int]) -> None:
        self._places, self._taps = dict(places), dict(taps)
        for address in {*places, *self._neighbours, *self._bridge_ports, *self._vxlan_targets}:
            self._program(address)

    def move(self, address: str, place: Place | None) -> None:
        if place is None:
            self._places.pop(address, None)
        else:
            self._places[address] = place
        self._program(address)

    def add_tap(self, address: str, tap: int) -> None:
        self._taps[address] = tap
        self._program(address)

    def drop_tap(self, address: str) -> None:
        self._taps.pop(address, None)
        self._program(address)

    def _program(self, address: str) -> None:
        port = target = None
        place = self._places.get(address)
        if place == AT_HOST:
            port = self.bridge
        elif place == AT_TAP:
            port = self._taps.get(address)
        elif place is not None and self._vxlan is not None:
            port, target = self._vxlan, place
        # In this order, the bridge never points at a VXLAN link that does not know the way on.
        if target is not None:
            self._set_vxlan_target(address, target)
        self._set_bridge_port(address, port)
        if target is None:
            self._set_vxlan_target(address, None)
        self._set_neighbour(address, place is not None)

    def _set_vxlan_target(self, address: str, target: str | None) -> None:
        if self._vxlan_targets.get(address) == target:
            return
        if target is None:
            self._change_fdb("del", address, ifindex=self._vxlan, flags=_NTF_SELF, state=_NUD_PERMANENT)
            del self._vxlan_targets[address]
        else:
            self._change_fdb(
                "replace", address, ifindex=self._vxlan, flags=_NTF_SELF, state=_NUD_PERMANENT, dst=target
            )
            self._vxlan_targets[address] = target

    def _set_bridge_port(self, address: str, port: int | None) -> None:
        if self._bridge_ports.get(address) == port:
            return
        if port is None:
            command, port = "del", self._bridge_ports.pop(address)
        else:
            command, self._bridge_ports[address] = "replace", port
        # To a bridge, "permanent" means "deliver to the host".
        flags, state = (_NTF_SELF, _NUD_PERMANENT) if port == self.bridge else (_NTF_MASTER, _NUD_STATIC)
        self._change_fdb(command, address, ifindex=port, flags=flags, state=state)

    def _change_fdb(self, command: str, address: str, **entry: object) -> None:
        with unless_gone():  # a link that has vanished must not stop other moves; `check` notices it
            self._netlink.fdb(command, lladdr=mac_address(address), **entry)

    def _set_neighbour(self, address: str, present: bool) -> None:
        if present and address not in self._neighbours:
            self._netlink.neigh(
                "replace", ifindex=self.bridge, dst=address, lladdr=mac_address(address), state=_NUD_PERMANENT
            )
            self._neighbours.add(address)
        elif not present and address in self._neighbours:
            with unless_gone():
                self._netlink.neigh("del", ifindex=self.bridge, dst=address)
            self._neighbours.remove(address)
