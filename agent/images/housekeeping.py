"""Frees the blobs that no image needs, and finds damage before a VM has to wait for it."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from pathlib import Path

from agent import identity
from agent.images import vmif
from agent.images.hashing import hash_bytes
from agent.images.peers import ImageFetcher
from agent.images.store import BlobStore
from swarm.errors import HostError, IgniteError, Unavailable
from swarm.host.files import load_record
from swarm.images import Image
from swarm.store import Store

SWEEP_PAUSE = 1
RETRY_PAUSE = 10
SCRUB_INTERVAL = 24 * 3600
log = logging.getLogger(__name__)


class Collector:
    def __init__(
        self, data_dir: Path, store: Store, blobs: BlobStore, cached: Callable[[], Awaitable[set[str]]]
    ) -> None:
        """`cached` gives the digests that builds may use again."""
        self._cached = cached
        self._data_dir = data_dir
        self._store = store
        self._blobs = blobs

    async def run(self) -> None:
        store, swept_for = self._store, set[str]()
        async for _ in store.changes(SWEEP_PAUSE, hurried=False):
            if store.is_synced and (self._blobs.may_hold_garbage or swept_for != store.state.images.keys()):
                images = set(store.state.images)
                try:
                    await self.collect()
                    swept_for = images
                except Unavailable as error:
                    log.debug("not freeing blobs yet: %s", error)
                except (IgniteError, OSError) as error:
                    log.warning("cannot free blobs: %s", error)
                    await asyncio.sleep(RETRY_PAUSE)
                await asyncio.sleep(SWEEP_PAUSE)

    async def collect(self) -> None:
        await self._store.refresh()
        spare_before = await asyncio.to_thread(self._last_set_aside)
        if count := await self._blobs.sweep(self._needed, spare_before):
            log.info("freed %d blobs that no image needs", count)

    def _last_set_aside(self) -> float:
        """A log or a disk that was set aside may need images of which the present log knows nothing."""
        return max((path.lstat().st_ctime for path in self._data_dir.glob("set-aside/*")), default=0)

    async def _needed(self) -> set[str]:
        # The identity first: an image leaves it only once the state has it.
        path = self._data_dir / "node.json"
        node = await asyncio.to_thread(load_record, path, identity.Identity, identity.FORMAT_VERSION)
        store = self._store
        if not (node and node.node_id == store.node_id and store.is_synced) or (
            node.cluster_id != store.state.cluster.id
        ):
            raise Unavailable("this node is changing swarms")
        images = [each.image for each in store.state.images.values()]
        images += [each.image for each in node.unannounced_images]
        parts = await asyncio.to_thread(lambda: {digest for image in images for digest in self._parts(image)})
        return parts | await self._cached()

    def _parts(self, image: Image) -> list[str]:
        parts = [image.digest, image.rootfs.digest]
        with contextlib.suppress(FileNotFoundError):
            content = self._blobs.path(image.digest).read_bytes()
            if hash_bytes(content) != image.manifest:  # its layers may be here, and nothing else names them
                raise HostError(f"the manifest of image {image.id[:19]} is damaged; pull, load or remove it")
            parts += [blob.digest for blob in vmif.Manifest.decode(content).source_blobs]
        return parts


async def scrub(store: Store, blobs: BlobStore, fetcher: ImageFetcher) -> None:
    """Hashes this node's images when the agent starts, so that no VM waits for that, and then daily."""
    await store.until(lambda: store.is_synced)
    afresh = False
    while True:
        for stored in list(store.state.images.values()):
            here = [blob for blob in (stored.image.manifest, stored.image.rootfs) if blobs.has(blob.digest)]
            try:
                verdicts = [await blobs.verify(blob, afresh=afresh) for blob in here]
                if not all(verdicts) and stored.image.digest in store.state.images:
                    log.warning("image %s is damaged on this node; fetching it again", stored.image.id[:19])
                    await fetcher.ensure(stored)
            except (IgniteError, OSError) as error:
                log.warning("cannot mend image %s: %s", stored.image.id[:19], error)
        afresh = True
        await asyncio.sleep(SCRUB_INTERVAL)
