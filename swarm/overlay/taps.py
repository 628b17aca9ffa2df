"""Frames that a paused guest misses: copied from its tap on one node, and queued on its tap on another."""

import asyncio
import contextlib
import socket
import struct
import time
from collections import deque
from collections.abc import AsyncGenerator

_SOL_PACKET, _PACKET_VNET_HDR = 263, 15
_ETH_P_ALL = 3
_SO_TIMESTAMPNS = 35
_BUFFER_BYTES = 1 << 20
_LARGEST_FRAME = 66 << 10
_BATCH = 48  # so that a batch of the largest fits one teleport frame
_KEEP_UP_INTERVAL = 0.02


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
    """Sees what is sent to the guest. Under heavy traffic it falls behind, and the kernel drops the rest."""

    def __init__(self, tap: str) -> None:
        self._socket = _packet_socket(tap, _ETH_P_ALL)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._buffer = bytearray(_LARGEST_FRAME)
        self._recent: deque[tuple[float, bytes]] = deque(maxlen=_BATCH)

    def _collect(self) -> None:
        to_monotonic = time.monotonic() - time.time()
        with contextlib.suppress(BlockingIOError):
            for _ in range(_BATCH):
                size, [(_, _, stamp)], _, address = self._socket.recvmsg_into([self._buffer], 64)
                if address[2] == socket.PACKET_OUTGOING:
                    seconds, nanoseconds = struct.unpack("qq", stamp)
                    self._recent.append(
                        (seconds + nanoseconds / 1e9 + to_monotonic, bytes(self._buffer[:size]))
                    )

    async def keep_up(self) -> None:
        """Keeps the latest frames, since news of a pause comes after the first frames that it has cost."""
        while True:
            self._collect()
            await asyncio.sleep(_KEEP_UP_INTERVAL)

    async def frames_since(self, moment: float) -> AsyncGenerator[list[bytes], None]:
        """`moment` is by `time.monotonic`."""
        loop, arrived = asyncio.get_running_loop(), asyncio.Event()
        while True:
            frames = [frame for at, frame in self._recent if at >= moment]
            self._recent.clear()
            if frames:
                yield frames
            loop.add_reader(self._socket, arrived.set)
            try:
                await arrived.wait()
            finally:
                loop.remove_reader(self._socket)
            arrived.clear()
            self._collect()


class TapWriter(_TapSocket):
    def __init__(self, tap: str) -> None:
        self._socket = _packet_socket(tap, 0)

    def write(self, frame: bytes) -> None:
        """The tap queues it until the guest runs. If the queue is full it is lost, as on any network."""
        with contextlib.suppress(OSError):
            self._socket.send(frame)
