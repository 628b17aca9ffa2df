"""Who this node is and which cluster it belongs to: the one file that is read before Raft starts."""

import asyncio
import os
from pathlib import Path

import msgspec

from swarm.commands.images import AddImage
from swarm.host.files import load_record, store_record
from swarm.overlay.wireguard import generate_private_key
from swarm.roster import Roster

FORMAT_VERSION = 1


def new_id() -> str:
    return os.urandom(16).hex()


class Identity(msgspec.Struct, frozen=True, kw_only=True):
    node_id: str
    private_key: str
    cluster_id: str
    roster: Roster | None = None  # None until the node is part of a swarm
    # Images from before it joined, until the swarm's log has them.
    unannounced_images: tuple[AddImage, ...] = ()

    @classmethod
    def fresh(cls) -> "Identity":
        return cls(node_id=new_id(), private_key=generate_private_key(), cluster_id=new_id())


class IdentityFile:
    def __init__(self, path: Path) -> None:
        """Blocks: it runs once, before the agent serves anything."""
        self._path = path
        self._lock = asyncio.Lock()
        stored = load_record(path, Identity, FORMAT_VERSION)
        self.current = stored or Identity.fresh()
        if stored is None:
            store_record(path, self.current, FORMAT_VERSION)

    async def update(self, **changes: object) -> None:
        async with self._lock:
            identity = msgspec.structs.replace(self.current, **changes)
            await asyncio.to_thread(store_record, self._path, identity, FORMAT_VERSION)
            self.current = identity
