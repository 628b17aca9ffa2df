"""Makes one end of an idle TCP connection speak, by sending it a stray segment.

TCP answers such a segment with an acknowledgement. If the connection stands, that renews its translation.
If the other side knows nothing of it any more, it answers with a reset, which only so can carry the right
sequence number.
"""

import contextlib
import secrets
import socket
import struct
from ipaddress import IPv4Address, IPv4Network
from typing import Self

from swarm.overlay.conntrack import Direction
from swarm.overlay.kernel import Kernel, our_links
from swarm.overlay.plan import packed_mac

_ETH_P_IP = 0x0800
_ACK = 0x5010  # no options, and that flag alone
_WINDOW = 1024


def _checksum(data: bytes) -> int:
    total: int = sum(struct.unpack(f">{len(data) // 2}H", data))
    return -total % 0xFFFF


def _stray_segment(sent: Direction) -> bytes:
    """An IP packet for whoever sends in this direction, as if from the other end."""
    addresses = socket.inet_aton(sent.destination) + socket.inet_aton(sent.source)
    tcp = struct.pack(">HHQHH", sent.destination_port, sent.source_port, secrets.randbits(64), _ACK, _WINDOW)
    tcp += struct.pack(">HH", _checksum(addresses + struct.pack(">HH", socket.IPPROTO_TCP, 20) + tcp), 0)
    ip = struct.pack(">BBHIBB", 0x45, 0, 40, 0, 64, socket.IPPROTO_TCP)
    return ip + struct.pack(">H", _checksum(ip + addresses)) + addresses + tcp


class Prompter:
    """Its calls block."""

    def __enter__(self) -> Self:
        links = {index: name for name, index in our_links().items()}
        with contextlib.closing(Kernel()) as kernel:
            routes = kernel.our_routes()
        self._bridges = {
            IPv4Network(each.destination): links[each.link] for each in routes if each.link in links
        }
        with contextlib.ExitStack() as opened:
            self._routed = opened.enter_context(
                socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
            )
            self._untranslated = opened.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM))
            self._sockets = opened.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._sockets.close()

    def bridge_to(self, address: str) -> str | None:
        """None unless the address is on one of our networks."""
        parsed = IPv4Address(address)
        return next((bridge for subnet, bridge in self._bridges.items() if parsed in subnet), None)

    def prompt(self, sent: Direction) -> None:
        with contextlib.suppress(OSError):  # it has no route any more
            if bridge := self.bridge_to(sent.source):
                mac = packed_mac(sent.source)
                self._untranslated.sendto(_stray_segment(sent), (bridge, _ETH_P_IP, 0, 0, mac))
            else:
                self._routed.sendto(_stray_segment(sent), (sent.source, 0))
