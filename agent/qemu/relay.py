"""Carries QEMU's NBD connection to the peer.

QEMU's NBD client redials when its connection breaks. Given a descriptor, it redials that closed descriptor's
number, which by then may be its monitor or a disk. So it dials a Unix socket that answers once. This also
frees a guest whose writes wait for a silent peer: the agent hangs up, or its death does.
"""

import asyncio
import contextlib
import socket
from pathlib import Path

from swarm.host.sockets import short_socket_path

_CHUNK = 256 << 10
_BURST_SECONDS = 0.1


class Relay:
    def __init__(self, path: Path, peer: socket.socket, bandwidth: int) -> None:
        self.sent_bytes = 0
        self._bandwidth = bandwidth
        with contextlib.ExitStack() as resources:
            path.unlink(missing_ok=True)
            resources.callback(path.unlink, missing_ok=True)
            self._listener = resources.enter_context(socket.socket(socket.AF_UNIX))
            with short_socket_path(path) as address:
                self._listener.bind(address)
            self._listener.listen()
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
        next_turn = 0.0
        while size := await loop.sock_recv_into(source, buffer):
            await loop.sock_sendall(sink, buffer[:size])
            if sink is self._peer:
                self.sent_bytes += size
                if self._bandwidth:
                    next_turn = max(next_turn, loop.time() - _BURST_SECONDS) + size / self._bandwidth
            await asyncio.sleep(next_turn - loop.time())  # neither call yields while its socket is ready
        raise ConnectionResetError
