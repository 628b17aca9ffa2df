"""What one node's data plane should look like. All addresses are IPv4."""

from ipaddress import IPv4Address

import msgspec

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


class Endpoint(msgspec.Struct, frozen=True):
    """A VM's network card."""

    address: str
    host: str | None  # the tunnel address of the node that runs the VM; None for this node


class Segment(msgspec.Struct, frozen=True):
    """One network."""

    vni: int
    subnet: str
    gateway: str
    mtu: int
    endpoints: tuple[Endpoint, ...]
    names: dict[str, tuple[str, ...]]  # lower case, without the final dot; a name may have no address


class Backend(msgspec.Struct, frozen=True):
    address: str
    port: int


class PublishedPort(msgspec.Struct, frozen=True):
    """A TCP port on the node's addresses. Without backends it refuses connections."""

    port: int
    backends: tuple[Backend, ...]


class Plan(msgspec.Struct, frozen=True):
    """The gateway's address is the same on every node, so a reply to it goes to whichever node the VM
    is on by then. `segment_address` is this node's alone, on every segment, and replies to it come back.
    """

    tunnel: Tunnel | None  # None on a node that has joined nothing
    segment_address: str
    segment_address_range: str  # holds every node's segment address; guests have it on-link
    segments: tuple[Segment, ...]
    ports: tuple[PublishedPort, ...]


def mac_address(ip: str) -> str:
    """Derived from the address, so that no ARP cache is stale when another VM takes the address over."""
    return (_MAC_PREFIX + IPv4Address(ip).packed).hex(":")


def address_of_mac(mac: str) -> str | None:
    """The inverse of `mac_address`, or None for a MAC address that is not one of ours."""
    packed = bytes.fromhex(mac.replace(":", ""))
    return str(IPv4Address(packed[2:])) if len(packed) == 6 and packed[:2] == _MAC_PREFIX else None


def tunnel_mtu(underlay_mtu: int) -> int:
    return underlay_mtu - _WIREGUARD_OVERHEAD


def guest_mtu(underlay_mtu: int) -> int:
    return tunnel_mtu(underlay_mtu) - _VXLAN_OVERHEAD
