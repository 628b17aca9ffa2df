"""Carries QEMU's NBD connection to the peer.

QEMU's NBD client redials when its connection breaks. Given a descriptor, it redials that closed descriptor's
number, which by then may be its monitor or a disk. So it dials a Unix socket that answers once. This also
frees a guest whose writes wait for a silent peer: the agent hangs up, or its death does.
"""

import asyncio
import contextlib
import socket
from pathlib import Path

from swarm.host.sockets import listen_at

_CHUNK = 256 << 10
_BURST_SECONDS = 0.1


class Meter:
    """Counts what the relays of one move send, and holds them to one bandwidth together."""

    def __init__(self, bandwidth: int) -> None:
        self.sent_bytes = 0
        self._bandwidth = bandwidth
        self._next_turn = 0.0

    def pause_after(self, size: int, now: float) -> float:
        self.sent_bytes += size
        if self._bandwidth:
            self._next_turn = max(self._next_turn, now - _BURST_SECONDS) + size / self._bandwidth
        return self._next_turn - now


class Relay:
    def __init__(self, path: Path, peer: socket.socket, meter: Meter) -> None:
        self._meter = meter
        with contextlib.ExitStack() as resources:
            resources.callback(path.unlink, missing_ok=True)
            # Of all other users, only QEMU can reach the path: it starts from its working directory.
            self._listener = resources.enter_context(listen_at(path, 0o666))
            self._listener.setblocking(False)
            self._peer = resources.enter_context(peer.dup())
            self._peer.setblocking(False)
            owned = resources.pop_all()
        self._task = asyncio.create_task(self._run())
        self._task.add_done_callback(lambda _: owned.close())

    async def close(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])

    async def _run(self) -> None:
        with contextlib.suppress(OSError, ExceptionGroup):  # QEMU sees the hang-up, and reports it
            qemu, _ = await asyncio.get_running_loop().sock_accept(self._listener)
            self._listener.close()
            with qemu:
                async with asyncio.TaskGroup() as directions:
                    directions.create_task(self._carry(qemu, self._peer))
                    directions.create_task(self._carry(self._peer, qemu))

    async def _carry(self, source: socket.socket, sink: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        buffer = memoryview(bytearray(_CHUNK))
        while size := await loop.sock_recv_into(source, buffer):
            await loop.sock_sendall(sink, buffer[:size])
            pause = self._meter.pause_after(size, loop.time()) if sink is self._peer else 0
            await asyncio.sleep(pause)  # neither call yields while its socket is ready
        raise ConnectionResetError
