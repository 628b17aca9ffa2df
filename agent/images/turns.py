"""Nodes take turns at converting an image, so that all but the first find it done.

The leader keeps the queue, in memory, and a turn ends with its connection. A turn only saves work: when
the leader changes or is away, two nodes may convert the same image, and get the same result.
"""

import asyncio
from weakref import WeakValueDictionary

from agent.peers.messages import Done, Message
from swarm.link import Link
from swarm.tasks import first_of


class AwaitTurn(Message, frozen=True):
    """Answered by `Done` when the turn has come. It lasts until the caller hangs up."""

    image_id: str


class Turns:
    def __init__(self) -> None:
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def serve(self, link: Link, request: AwaitTurn) -> None:
        await first_of(link.hung_up(), self._grant(link, request.image_id))

    async def _grant(self, link: Link, image_id: str) -> None:
        async with self._locks.setdefault(image_id, asyncio.Lock()):
            await link.send(Done())
            await asyncio.Future()
