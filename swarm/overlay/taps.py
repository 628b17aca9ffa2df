"""Frames that a paused guest misses: copied from its tap on one node, and queued on its tap on another."""

import asyncio
import contextlib
import socket

_SOL_PACKET, _PACKET_VNET_HDR = 263, 15
_ETH_P_ALL = 3
_BUFFER_BYTES = 1 << 20
_LARGEST_FRAME = 1 << 17
_BATCH = 16


def _packet_socket(tap: str, protocol: int) -> socket.socket:
    packets = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    try:
        # The header keeps frames whole that still await their checksum, or their splitting into segments.
        packets.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
        packets.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        packets.setblocking(False)
        packets.bind((tap, protocol))
    except OSError:
        packets.close()
        raise
    return packets


class _TapSocket:
    _socket: socket.socket

    def close(self) -> None:
        # The kernel takes tens of milliseconds to close a packet socket.
        asyncio.get_running_loop().run_in_executor(None, self._socket.close)


class TapListener(_TapSocket):
    """Sees what is sent to the guest. Until it is read, the kernel keeps what fits and drops the rest."""

    def __init__(self, tap: str) -> None:
        self._socket = _packet_socket(tap, _ETH_P_ALL)

    def forget(self) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(_BUFFER_BYTES // 256):
                self._socket.recv(1)

    async def read(self) -> list[bytes]:
        arrivals = [await asyncio.get_running_loop().sock_recvfrom(self._socket, _LARGEST_FRAME)]
        with contextlib.suppress(BlockingIOError):
            while len(arrivals) < _BATCH:
                arrivals.append(self._socket.recvfrom(_LARGEST_FRAME))
        return [frame for frame, address in arrivals if address[2] == socket.PACKET_OUTGOING]


class TapWriter(_TapSocket):
    def __init__(self, tap: str) -> None:
        self._socket = _packet_socket(tap, 0)

    def write(self, frame: bytes) -> None:
        """The tap queues it until the guest runs. If the queue is full it is lost, as on any network."""
        with contextlib.suppress(OSError):
            self._socket.send(frame)
