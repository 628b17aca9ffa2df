"""Who this node is and which cluster it belongs to: the one file that is read before Raft starts."""

import asyncio
import logging
import os
from pathlib import Path

import msgspec

from swarm.commands.images import AddImage
from swarm.host.files import DamagedFile, load_record, store_record
from swarm.overlay.wireguard import generate_private_key
from swarm.roster import Roster

FORMAT_VERSION = 1
log = logging.getLogger(__name__)


def new_id() -> str:
    return os.urandom(16).hex()


class Identity(msgspec.Struct, frozen=True, kw_only=True):
    """A node takes a new id with each new log, so it can never vote on what it has forgotten."""

    node_id: str
    cluster_id: str
    private_key: str
    tag: str  # in the tunnel interface's name; it outlasts ids and keys
    roster: Roster | None = None  # None unless the node is part of a swarm
    # Images that it brought from its last cluster, until this one's log has them.
    unannounced_images: tuple[AddImage, ...] = ()

    @classmethod
    def alone(cls, tag: str) -> "Identity":
        return cls(node_id=new_id(), cluster_id=new_id(), private_key=generate_private_key(), tag=tag)


class IdentityFile:
    def __init__(self, path: Path) -> None:
        """Blocks: it runs once, before the agent serves anything."""
        self._path = path
        try:
            stored = load_record(path, Identity, FORMAT_VERSION)
        except DamagedFile as error:
            log.error("%s; this node starts afresh, and `ign swarm join` adds it to its swarm anew", error)
            stored = None
        self.is_new = stored is None
        self.current = stored or Identity.alone(new_id()[:8])

    async def store(self, identity: Identity) -> None:
        """Callers hold the data plane's lock."""
        await asyncio.to_thread(store_record, self._path, identity, FORMAT_VERSION)
        self.current = identity

    async def update(self, **changes: object) -> None:
        await self.store(msgspec.structs.replace(self.current, **changes))
