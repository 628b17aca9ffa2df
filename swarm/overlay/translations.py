"""Ends the connections that a VM had opened through this node's NAT, once the VM has left.

The translation cannot follow the VM, and an end that is only waiting would wait for ever. So each end is
sent a stray segment. TCP answers that with an acknowledgement, which the other side, now knowing nothing
of the connection, answers with a reset.
"""

import asyncio
import contextlib
import logging
import secrets
import socket
import struct

from pyroute2 import Conntrack, NetlinkError
from pyroute2.netlink.nfnetlink.nfctsocket import NFCTAttrTuple

from swarm.overlay.names import bridge_name
from swarm.overlay.plan import mac_address

_ETH_P_IP = 0x0800
_ACK = 0x5010  # no options, and that flag alone
_WINDOW = 1024
log = logging.getLogger(__name__)


def _checksum(data: bytes) -> int:
    total: int = sum(struct.unpack(f">{len(data) // 2}H", data))
    return -total % 0xFFFF


def _stray_segment(flow: NFCTAttrTuple) -> bytes:
    """An IP packet for whoever sends `flow`, as if from the other end."""
    addresses = socket.inet_aton(flow.daddr) + socket.inet_aton(flow.saddr)
    tcp = struct.pack(">HHQHH", flow.dport, flow.sport, secrets.randbits(64), _ACK, _WINDOW)
    tcp += struct.pack(">HH", _checksum(addresses + struct.pack(">HH", socket.IPPROTO_TCP, 20) + tcp), 0)
    ip = struct.pack(">BBHIBB", 0x45, 0, 40, 0, 64, socket.IPPROTO_TCP)
    return ip + struct.pack(">H", _checksum(ip + addresses)) + addresses + tcp


def _end_translations(vni: int, address: str) -> None:
    guest = (bridge_name(vni), _ETH_P_IP, 0, 0, bytes.fromhex(mac_address(address).replace(":", "")))
    with (
        Conntrack() as table,
        socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW) as routed,
        socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as untranslated,
    ):
        for entry in list(table.dump_entries(tuple_orig=NFCTAttrTuple(saddr=address))):
            sent, answered = entry.tuple_orig, entry.tuple_reply
            if sent.proto != socket.IPPROTO_TCP or answered.daddr == address:
                continue
            with contextlib.suppress(NetlinkError, OSError):  # it has just ended, or has no route
                table.entry("del", tuple_orig=sent)
                untranslated.sendto(_stray_segment(sent), guest)
                routed.sendto(_stray_segment(answered), (answered.saddr, 0))


async def end_translations(vni: int, address: str) -> None:
    """Call it when frames for `address` already go to the VM's new node."""
    try:
        await asyncio.to_thread(_end_translations, vni, address)
    except (NetlinkError, OSError) as error:
        log.warning("cannot reset the connections of %s: %s", address, error)
