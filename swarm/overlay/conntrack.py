"""The kernel's table of TCP connections and UDP flows. These calls block."""

import contextlib
import socket
import struct
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from swarm.overlay.netfilter import CREATE, EXCLUSIVE, Netfilter, attribute, nested, parse_attributes

# The numbers of linux/netfilter/nfnetlink_conntrack.h.
_NEW, _GET, _DELETE = 0x100, 0x101, 0x102
_ORIGINAL, _REPLY, _STATUS, _PROTOCOL_INFO, _SOURCE_NAT, _TIMEOUT = 1, 2, 3, 4, 6, 7
_DESTINATION_NAT, _FILTER = 13, 25
_BY_SOURCE, _BY_PROTOCOL = 1, 8
_SEEN_REPLY, _ASSURED, _CONFIRMED = 2, 4, 8
SYN_SENT, ESTABLISHED, _TIME_WAIT, _CLOSE = 1, 3, 7, 8

_NEW_FLOWS_GROUP = 1

_INSERT_ATTEMPTS = 5


class Direction(NamedTuple):
    source: str
    source_port: int
    destination: str
    destination_port: int

    def reversed(self) -> "Direction":
        return Direction(self.destination, self.destination_port, self.source, self.source_port)


class Flow(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """It crosses the wire in a teleport, so a new field goes last and needs a default."""

    protocol: int
    request: Direction  # as the client sends it
    reply: Direction  # as the server sends it
    status: int
    tcp_state: int  # 0 for UDP
    seconds_left: int

    @property
    def is_translated(self) -> bool:
        return self.reply != self.request.reversed()

    @property
    def is_closed(self) -> bool:
        return self.tcp_state in (_TIME_WAIT, _CLOSE)

    @property
    def is_balanced(self) -> bool:
        return self.reply.source != self.request.destination

    @property
    def is_portable(self) -> bool:
        """A call of a virtual address holds no address of this node's, so any node can translate it."""
        return self.is_balanced and self.reply.destination in (self.request.source, self.request.destination)


def conntrack_setting(name: str) -> int:
    return int(Path(f"/proc/sys/net/netfilter/nf_conntrack_{name}").read_text())


def _addresses(source: str, destination: str) -> bytes:
    return nested(1, attribute(1, socket.inet_aton(source)), attribute(2, socket.inet_aton(destination)))


def _tuple(kind: int, protocol: int, direction: Direction) -> bytes:
    ports = (
        attribute(2, direction.source_port.to_bytes(2)),
        attribute(3, direction.destination_port.to_bytes(2)),
    )
    transport = nested(2, attribute(1, bytes([protocol])), *ports)
    return nested(kind, _addresses(direction.source, direction.destination), transport)


def _nat(kind: int, address: str, port: int) -> bytes:
    ports = nested(3, attribute(1, port.to_bytes(2)), attribute(2, port.to_bytes(2)))
    return nested(kind, attribute(1, socket.inet_aton(address)), ports)


def _parse_tuple(data: bytes) -> tuple[int, Direction]:
    parts = parse_attributes(data)
    addresses, transport = parse_attributes(parts[1]), parse_attributes(parts[2])
    return transport[1][0], Direction(
        socket.inet_ntoa(addresses[1]),
        int.from_bytes(transport.get(2, b"")),
        socket.inet_ntoa(addresses[2]),
        int.from_bytes(transport.get(3, b"")),
    )


def _parse_flow(data: bytes) -> Flow:
    parts = parse_attributes(data)
    (protocol, request), (_, reply) = _parse_tuple(parts[_ORIGINAL]), _parse_tuple(parts[_REPLY])
    tcp = parse_attributes(parts.get(_PROTOCOL_INFO, b"")).get(1)
    state = parse_attributes(tcp)[1][0] if tcp else 0
    status, seconds_left = int.from_bytes(parts[_STATUS]), int.from_bytes(parts.get(_TIMEOUT, b""))
    return Flow(protocol, request, reply, status, state, seconds_left)


def _parse_flows(messages: Iterable[bytes]) -> Iterator[Flow]:
    flows = map(_parse_flow, messages)
    return (flow for flow in flows if flow.protocol in (socket.IPPROTO_TCP, socket.IPPROTO_UDP))


def _filter(direction: int, field: int, pattern: bytes) -> bytes:
    return nested(direction, pattern) + nested(_FILTER, attribute(direction, struct.pack("=I", field)))


class Conntrack(Netfilter):
    """The kernel does the filtering, so a busy node's other flows cost little."""

    def flows(self) -> list[Flow]:
        return list(self._matching(b""))

    def flows_over(self, protocol: int) -> list[Flow]:
        wanted = _filter(_ORIGINAL, _BY_PROTOCOL, nested(2, attribute(1, bytes([protocol]))))
        return [flow for flow in self._matching(wanted) if flow.protocol == protocol]

    def flows_from(self, client: str) -> list[Flow]:
        wanted = _filter(_ORIGINAL, _BY_SOURCE, _addresses(client, client))
        return [flow for flow in self._matching(wanted) if flow.request.source == client]

    def flows_served_by(self, server: str) -> list[Flow]:
        wanted = _filter(_REPLY, _BY_SOURCE, _addresses(server, server))
        return [flow for flow in self._matching(wanted) if flow.reply.source == server]

    def look_up(self, flow: Flow) -> Flow | None:
        """As it is now."""
        try:
            return _parse_flow(self.ask(_GET, _tuple(_ORIGINAL, flow.protocol, flow.request))[0])
        except FileNotFoundError:
            return None

    def delete(self, flow: Flow) -> None:
        self._delete(flow.protocol, flow.request)

    def insert(self, flow: Flow) -> None:
        """In place of whatever has its addresses and ports."""
        protocol, reply = flow.protocol, flow.reply
        body = (
            _tuple(_ORIGINAL, protocol, flow.request)
            + _tuple(_REPLY, protocol, flow.request.reversed())
            + _nat(_DESTINATION_NAT, reply.source, reply.source_port)
            + _nat(_SOURCE_NAT, reply.destination, reply.destination_port)
            + attribute(_STATUS, (flow.status & (_SEEN_REPLY | _ASSURED) | _CONFIRMED).to_bytes(4))
            + attribute(_TIMEOUT, max(flow.seconds_left, 1).to_bytes(4))
        )
        if flow.tcp_state:
            body += nested(_PROTOCOL_INFO, nested(1, attribute(1, bytes([flow.tcp_state]))))
        for attempt in range(1, _INSERT_ATTEMPTS + 1):
            try:
                self.ask(_NEW, body, CREATE | EXCLUSIVE)
                return
            except FileExistsError:  # each reply that passes this node makes an entry of its own
                if attempt == _INSERT_ATTEMPTS:
                    raise
                self._delete(protocol, flow.request)
                self._delete(protocol, reply)

    def _delete(self, protocol: int, direction: Direction) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.ask(_DELETE, _tuple(_ORIGINAL, protocol, direction))

    def _matching(self, wanted: bytes) -> Iterator[Flow]:
        """Linux before 5.8 ignores the filter."""
        return _parse_flows(self.dump(_GET, wanted))


class NewFlows(Netfilter):
    """Hears of the flows that begin from now on."""

    def __init__(self) -> None:
        super().__init__(_NEW_FLOWS_GROUP)

    def opened_by(self, clients: Collection[str]) -> list[Flow] | None:
        """None if some may have been missed."""
        if (news := self.announcements()) is None or not conntrack_setting("events"):
            return None
        return [flow for flow in _parse_flows(news) if flow.request.source in clients]
