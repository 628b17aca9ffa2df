"""The names and numbers by which the overlay knows its own objects on a host.

A restarted or upgraded agent adopts what it finds under these, so they never change.
"""

import re
import string
from ipaddress import IPv4Address
from pathlib import Path

from swarm.errors import InvalidInput

BRIDGE_PREFIX = "ign-b"
VXLAN_PREFIX = "ign-x"
TUNNEL_PREFIX = "ign-w"
TAP_PREFIX = "ignt"
SPARE_TAP_PREFIX = "igns"  # of a network card that is on no network

NFT_TABLE = "ignite"
ROUTE_PROTOCOL = 105

# Not 4789: this port is closed to the underlay, which would cut off another overlay on the same host.
VXLAN_PORT = 14789
# Guests ask on port 53 and are redirected. Binding 53 takes a capability, and a resolver may hold it.
DNS_PORT = 15353

Card = tuple[int, str]  # a VM's network card, by its VNI and address

_BASE_36 = string.digits + string.ascii_lowercase
_TAP_DIGITS = 11
_TAP = re.compile(rf"{TAP_PREFIX}([0-9a-z]{{{_TAP_DIGITS}}})")
_SEGMENT_LINK = re.compile(rf"({BRIDGE_PREFIX}|{VXLAN_PREFIX})[0-9]+")
_TUNNEL = re.compile(rf"{TUNNEL_PREFIX}[0-9a-f]{{8}}")


def _checked(vni: int) -> int:
    if not 0 <= vni < 1 << 24:
        raise InvalidInput(f"{vni} is not a VXLAN id; use a number from 0 to {(1 << 24) - 1}")
    return vni


def bridge_name(vni: int) -> str:
    return f"{BRIDGE_PREFIX}{_checked(vni)}"


def vxlan_name(vni: int) -> str:
    return f"{VXLAN_PREFIX}{_checked(vni)}"


def tunnel_name(tag: str) -> str:
    if not is_tunnel(TUNNEL_PREFIX + tag):
        raise InvalidInput(f"{tag!r} cannot name a tunnel; use 8 lower-case hexadecimal digits")
    return TUNNEL_PREFIX + tag


def tap_name(vni: int, address: str) -> str:
    """A link's name has 15 characters at most, and only base 36 fits both arguments into it."""
    number = _checked(vni) << 32 | int(IPv4Address(address))
    return TAP_PREFIX + "".join(_BASE_36[number // 36**place % 36] for place in reversed(range(_TAP_DIGITS)))


def parse_tap_name(name: str) -> Card | None:
    match = _TAP.fullmatch(name)
    if match is None:
        return None
    vni, address = divmod(int(match[1], 36), 1 << 32)
    return (vni, str(IPv4Address(address))) if vni < 1 << 24 else None


def is_tunnel(name: str) -> bool:
    return _TUNNEL.fullmatch(name) is not None


def is_segment_link(name: str) -> bool:
    return _SEGMENT_LINK.fullmatch(name) is not None


def is_ours(name: str) -> bool:
    return is_tunnel(name) or is_segment_link(name) or parse_tap_name(name) is not None


def control_socket(tunnel_interface: str) -> Path:
    """Where wireguard-go listens. All network namespaces share the directory, and SIGKILL leaves the file."""
    return Path("/var/run/wireguard") / f"{tunnel_interface}.sock"
