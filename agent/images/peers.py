"""Images travel between nodes on demand, and are checked against the digests in the replicated state."""

import asyncio
import contextlib
import logging
import random
from collections.abc import AsyncIterator
from pathlib import Path
from weakref import WeakValueDictionary

from agent.images.store import BlobStore, DamagedBlob
from agent.peers.client import Peers
from agent.peers.messages import BlobPart, Done, GetBlob
from swarm.errors import HostError, NotFound, Unavailable
from swarm.images import Blob
from swarm.link import Link
from swarm.records import StoredImage
from swarm.store import Store

PART_TIMEOUT = 15
log = logging.getLogger(__name__)


async def send_blob(blobs: BlobStore, digest: str, link: Link) -> None:
    if not blobs.has(digest):
        raise NotFound("it does not have the image")
    async with contextlib.aclosing(blobs.read(digest)) as parts:
        async for part in parts:
            await link.send(BlobPart(part))
    await link.send(Done())


async def _parts(link: Link) -> AsyncIterator[bytes]:
    try:
        while isinstance(message := await link.receive(PART_TIMEOUT), BlobPart):
            yield message.data
    except HostError as error:
        raise Unavailable(str(error)) from None  # the peer's trouble, so another peer may do


class ImageFetcher:
    def __init__(self, store: Store, blobs: BlobStore, peers: Peers) -> None:
        self._store = store
        self._blobs = blobs
        self._peers = peers
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def ensure(self, stored: StoredImage) -> Path:
        """The path of the image's root file system, intact."""
        image = stored.image
        async with self._locks.setdefault(image.digest, asyncio.Lock()):
            for blob in (image.manifest, image.rootfs):
                if not await self._blobs.verify(blob):
                    await self._fetch(blob, stored)
        return self._blobs.path(image.rootfs.digest)

    def _sources(self, stored: StoredImage) -> list[str]:
        """Nodes that are sure to have it come first, shuffled so that they share the load."""
        state, digest = self._store.state, stored.image.digest
        holders = {vm.node_id for vm in state.vms.values() if vm.started and vm.spec.image_digest == digest}
        holders.add(stored.origin)
        nodes = [node.id for node in state.nodes.values() if node.state == "ready"]
        random.shuffle(nodes)
        return sorted(
            (key for key in nodes if key != self._store.node_id), key=lambda key: key not in holders
        )

    async def _fetch(self, blob: Blob, stored: StoredImage) -> None:
        state = self._store.state
        for node_id in self._sources(stored):
            try:
                with await self._peers.call(node_id, GetBlob(blob.digest)) as link:
                    await self._blobs.receive(blob, _parts(link))
            except NotFound:
                continue
            except (Unavailable, DamagedBlob) as error:
                log.warning("cannot fetch %s from %s: %s", blob.digest[:19], state.node_name(node_id), error)
            else:
                log.info("fetched %s from %s", blob.digest[:19], state.node_name(node_id))
                return
        raise Unavailable(
            f"no node that is up has an intact copy of the image (it was loaded on "
            f"{state.node_name(stored.origin)}); load it again with `ign load -i FILE`"
        )
