"""Reading and changing a WireGuard device, in the kernel or in wireguard-go. These calls block.

Peers change one at a time: replacing the list would drop every live session.
"""

import base64
import errno
import os
import socket
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol

import msgspec
from pyroute2 import NetlinkError, WireGuard

from swarm.overlay.plan import Peer

# Setting a keepalive also starts a handshake at once. That is how a node that has lost its sessions
# tells its peers, which would otherwise go on using the old ones for 15 s.
_KEEPALIVE_SECONDS = 25
_CONTROL_TIMEOUT = 5


class PeerState(msgspec.Struct):
    endpoint: str | None = None  # address:port
    allowed_ips: list[str] = []
    keepalive: int = 0
    last_handshake: int = 0  # in seconds since the epoch; 0 is never
    received_bytes: int = 0

    def matches(self, peer: Peer) -> bool:
        wanted = (f"{peer.endpoint}:{peer.port}", [f"{peer.tunnel_address}/32"], _KEEPALIVE_SECONDS)
        return (self.endpoint, self.allowed_ips, self.keepalive) == wanted


class DeviceState(msgspec.Struct):
    private_key: str | None = None
    port: int = 0
    peers: dict[str, PeerState] = {}  # by public key


class Control(Protocol):
    def read(self) -> DeviceState: ...
    def set_private_key(self, key: str) -> None: ...
    def set_port(self, port: int) -> None: ...
    def set_peer(self, peer: Peer) -> None: ...
    def remove_peer(self, public_key: str) -> None: ...


def kernel_has_wireguard() -> bool:
    """Asking for the netlink family loads the module, and makes no link."""
    try:
        WireGuard().close()
    except NetlinkError as error:
        if error.code != errno.ENOENT:
            raise
        return False
    return True


def parse_kernel_state(messages: Iterable[Any]) -> DeviceState:
    """A long list of peers spans several messages, and so may one peer."""
    device = DeviceState()
    for message in messages:
        if key := message.get_attr("WGDEVICE_A_PRIVATE_KEY"):
            device.private_key = key.decode()
        device.port = message.get_attr("WGDEVICE_A_LISTEN_PORT", device.port)
        for part in message.get_attr("WGDEVICE_A_PEERS", ()):
            peer = device.peers.setdefault(part.get_attr("WGPEER_A_PUBLIC_KEY").decode(), PeerState())
            if endpoint := part.get_attr("WGPEER_A_ENDPOINT"):
                peer.endpoint = f"{endpoint['addr']}:{endpoint['port']}"
            if handshake := part.get_attr("WGPEER_A_LAST_HANDSHAKE_TIME"):
                peer.last_handshake = handshake["tv_sec"]
            peer.keepalive = part.get_attr("WGPEER_A_PERSISTENT_KEEPALIVE_INTERVAL", peer.keepalive)
            peer.received_bytes = part.get_attr("WGPEER_A_RX_BYTES", peer.received_bytes)
            peer.allowed_ips += [allowed["addr"] for allowed in part.get_attr("WGPEER_A_ALLOWEDIPS", ())]
    return device


class KernelControl:
    def __init__(self, interface: str) -> None:
        self._interface = interface

    def read(self) -> DeviceState:
        with WireGuard() as netlink:
            return parse_kernel_state(netlink.info(self._interface))

    def set_private_key(self, key: str) -> None:
        self._set(private_key=key)

    def set_port(self, port: int) -> None:
        self._set(listen_port=port)

    def set_peer(self, peer: Peer) -> None:
        self._set(
            peer={
                "public_key": peer.public_key,
                "endpoint_addr": peer.endpoint,
                "endpoint_port": peer.port,
                "persistent_keepalive": _KEEPALIVE_SECONDS,
                "replace_allowed_ips": True,
                "allowed_ips": [f"{peer.tunnel_address}/32"],
            }
        )

    def remove_peer(self, public_key: str) -> None:
        self._set(peer={"public_key": public_key, "remove": True})

    def _set(self, **settings: object) -> None:
        try:
            with WireGuard() as netlink:
                netlink.set(self._interface, **settings)
        except NetlinkError as error:
            raise OSError(error.code, os.strerror(error.code)) from None


def _to_hex(key: str) -> str:
    return base64.b64decode(key, validate=True).hex()


def _to_base64(key: str) -> str:
    return base64.b64encode(bytes.fromhex(key)).decode()


def parse_userspace_state(lines: Iterable[str]) -> DeviceState:
    device, peer = DeviceState(), PeerState()
    for line in lines:
        match line.split("=", 1):
            case ["private_key", key]:
                device.private_key = _to_base64(key)
            case ["listen_port", port]:
                device.port = int(port)
            case ["public_key", key]:
                peer = device.peers[_to_base64(key)] = PeerState()
            case ["endpoint", endpoint]:
                peer.endpoint = endpoint
            case ["allowed_ip", subnet]:
                peer.allowed_ips.append(subnet)
            case ["persistent_keepalive_interval", seconds]:
                peer.keepalive = int(seconds)
            case ["last_handshake_time_sec", seconds]:
                peer.last_handshake = int(seconds)
            case ["rx_bytes", count]:
                peer.received_bytes = int(count)
    return device


class UserspaceControl:
    def __init__(self, control_socket: Path) -> None:
        self._control_socket = control_socket

    def read(self) -> DeviceState:
        return parse_userspace_state(self._request(get=1))

    def set_private_key(self, key: str) -> None:
        self._request(set=1, private_key=_to_hex(key))

    def set_port(self, port: int) -> None:
        self._request(set=1, listen_port=port)

    def set_peer(self, peer: Peer) -> None:
        self._request(
            set=1,
            public_key=_to_hex(peer.public_key),
            endpoint=f"{peer.endpoint}:{peer.port}",
            persistent_keepalive_interval=_KEEPALIVE_SECONDS,
            replace_allowed_ips="true",
            allowed_ip=f"{peer.tunnel_address}/32",
        )

    def remove_peer(self, public_key: str) -> None:
        self._request(set=1, public_key=_to_hex(public_key), remove="true")

    def _request(self, **fields: object) -> list[str]:
        lines = [f"{name}={value}" for name, value in fields.items()]
        if any("\n" in line for line in lines):
            raise ValueError("a WireGuard setting holds a line break")
        with socket.socket(socket.AF_UNIX) as connection, connection.makefile(encoding="ascii") as replies:
            connection.settimeout(_CONTROL_TIMEOUT)
            connection.connect(str(self._control_socket))
            connection.sendall("\n".join([*lines, "", ""]).encode())
            reply: list[str] = []
            for line in replies:
                if not line.startswith("errno="):
                    reply.append(line.rstrip("\n"))
                elif code := abs(int(line.removeprefix("errno="))):
                    raise OSError(code, f"wireguard-go: {os.strerror(code)}")
                else:
                    return reply
        raise ConnectionResetError(errno.ECONNRESET, "wireguard-go closed its control socket")
