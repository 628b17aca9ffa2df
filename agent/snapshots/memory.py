"""Carries a machine's memory and devices between QEMU and a shelf. Neither touches a disk unsealed."""

import asyncio
import contextlib
import socket
from collections.abc import Awaitable, Callable, Mapping

from agent.qemu import stream
from agent.snapshots.manifest import DEVICES, MEMORY, Part
from agent.snapshots.packs import Packs
from agent.snapshots.parts import PartWriter, read_part, read_whole, store_whole
from agent.snapshots.shelf import Shelf
from swarm.errors import IgniteError
from swarm.sealing import SecretsKey
from swarm.tasks import cancel

# QEMU's last round fits in it, so the pause does not wait for the hashing.
_QUEUE_BYTES = 1 << 20
_SO_SNDBUFFORCE = 32

QemuSide = Callable[[socket.socket], Awaitable[None]]


def _hang_up(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


async def _beside_qemu(shelf: Shelf, ours: Callable[[Packs, socket.socket], None], theirs: QemuSide) -> None:
    """When one side fails, so does the other. The first one's error is the one that says why."""

    def work(packs: Packs) -> None:
        try:
            ours(packs, near)
        except (stream.BrokenOff, ConnectionError):
            broken_off.append(True)
        except BaseException:
            _hang_up(near)
            raise

    broken_off: list[bool] = []
    near, far = socket.socketpair()
    with near, far:
        for end in (near, far):
            with contextlib.suppress(PermissionError):
                end.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _QUEUE_BYTES)
        working = asyncio.create_task(shelf.run(work))
        try:
            try:
                await theirs(far)
            except IgniteError:
                _hang_up(near)
                await working
                raise
            far.close()
            await asyncio.shield(working)
        finally:
            _hang_up(near)
            await cancel(working)
    if broken_off:
        raise stream.BrokenOff("the stream of the VM's state broke off; see qemu.log in its directory")


async def store_memory(shelf: Shelf, size: int, key: SecretsKey | None, send: QemuSide) -> dict[str, Part]:
    parts = {}

    def store(packs: Packs, source: socket.socket) -> None:
        memory = PartWriter(packs, size, stream.RUN, key)
        devices = stream.split_stream(source, size, memory.write)
        parts.update({MEMORY: memory.finish(), DEVICES: store_whole(packs, devices, key)})

    await _beside_qemu(shelf, store, send)
    return parts


async def load_memory(
    shelf: Shelf, parts: Mapping[str, Part], key: SecretsKey | None, take: QemuSide
) -> None:
    def feed(packs: Packs, sink: socket.socket) -> None:
        stream.join_stream(sink, read_whole(packs, parts[DEVICES], key), read_part(packs, parts[MEMORY], key))
        sink.shutdown(socket.SHUT_WR)

    await _beside_qemu(shelf, feed, take)
