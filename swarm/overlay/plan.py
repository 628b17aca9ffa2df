"""What one node's data plane should look like. All addresses are IPv4.

A plan is a layout, which seldom changes, and a share for each VM and service, so that a change to one of
them costs the same however many others there are.
"""

from ipaddress import IPv4Address

import msgspec

from swarm.specs import Port

_MAC_PREFIX = b"\x02\x69"  # unicast, locally administered
_WIREGUARD_OVERHEAD = 80  # WireGuard's customary figure, which leaves room for an IPv6 underlay
_VXLAN_OVERHEAD = 50


class Peer(msgspec.Struct, frozen=True):
    public_key: str  # base64
    endpoint: str  # on the underlay
    port: int
    tunnel_address: str
    segment_address: str


class Tunnel(msgspec.Struct, frozen=True):
    private_key: str  # base64
    port: int
    address: str
    subnet: str  # holds every node's tunnel address
    mtu: int
    peers: tuple[Peer, ...]

    def __repr__(self) -> str:
        """Leaves the private key out of logs and tracebacks."""
        return f"Tunnel({self.address} in {self.subnet}, port={self.port}, mtu={self.mtu}, {self.peers})"


class Segment(msgspec.Struct, frozen=True):
    """One network."""

    vni: int
    name: str
    subnet: str
    gateway: str
    mtu: int
    internal: bool = False


class Layout(msgspec.Struct, frozen=True):
    """The gateway's address is the same on every node, so a reply to it goes to whichever node the VM
    is on by then. `segment_address` is this node's alone, on every segment, and replies to it come back.
    """

    tunnel: Tunnel | None  # None on a node that has joined nothing
    segment_address: str
    segment_address_range: str  # holds every node's segment address; guests have it on-link
    segments: tuple[Segment, ...]


class Endpoint(msgspec.Struct, frozen=True, gc=False):
    """A VM's network card."""

    vni: int
    address: str
    host: str | None  # the tunnel address of the node that runs the VM; None for this node


class VirtualAddress(msgspec.Struct, frozen=True, gc=False):
    """Without backends it refuses connections."""

    vni: int
    address: str
    backends: tuple[str, ...]


class Name(msgspec.Struct, frozen=True, gc=False):
    vni: int
    name: str  # lower case, without the final dot
    addresses: tuple[str, ...]  # may be none
    is_fallback: bool = False  # counts only while nothing else has the name


class Share(msgspec.Struct, frozen=True, gc=False):
    """What one VM or one service adds to the network."""

    endpoints: tuple[Endpoint, ...] = ()
    is_replica: bool = False  # what its endpoints send may be the reply to a call of a virtual address
    virtual_addresses: tuple[VirtualAddress, ...] = ()
    names: tuple[Name, ...] = ()  # on each segment, the first is what its address resolves back to
    ports: tuple[Port, ...] = ()
    backends: tuple[str, ...] = ()  # of the ports; without any, those in ingress mode refuse connections
    local_backends: tuple[str, ...] = ()  # those of them on this node, for ports in host mode


NOTHING = Share()
Change = tuple[Share, Share]  # before and after


def packed_mac(ip: str) -> bytes:
    """Derived from the address, so that no ARP cache is stale when another VM takes the address over."""
    return _MAC_PREFIX + IPv4Address(ip).packed


def mac_address(ip: str) -> str:
    return packed_mac(ip).hex(":")


def address_of_mac(mac: str) -> str | None:
    """The inverse of `mac_address`, or None for a MAC address that is not one of ours."""
    packed = bytes.fromhex(mac.replace(":", ""))
    return str(IPv4Address(packed[2:])) if len(packed) == 6 and packed[:2] == _MAC_PREFIX else None


def tunnel_mtu(underlay_mtu: int) -> int:
    return underlay_mtu - _WIREGUARD_OVERHEAD


def guest_mtu(underlay_mtu: int) -> int:
    return tunnel_mtu(underlay_mtu) - _VXLAN_OVERHEAD
