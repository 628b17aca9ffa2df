"""Images travel between nodes on demand, and are checked against the digests in the replicated state.

What no node has intact is converted again: from the original layers in the swarm, else from the registry.
"""

import asyncio
import contextlib
import logging
import random
from collections.abc import AsyncIterator
from pathlib import Path
from weakref import WeakValueDictionary

from agent.images import oci, vmif
from agent.images.load import convert_stored, time_limit
from agent.images.registry.access import Registries
from agent.images.store import BlobStore, DamagedBlob
from agent.images.transfers import download, resolve, unreported
from agent.images.trust import Trust
from agent.peers.client import Peers
from agent.peers.messages import BlobPart, Done, GetBlob
from swarm.api.images import Credentials
from swarm.commands.images import images_of, names_of
from swarm.errors import HostError, IgniteError, NotFound, Unavailable
from swarm.images import Blob, Signature
from swarm.link import Link
from swarm.records import StoredImage
from swarm.references import is_tag, locate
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
    def __init__(
        self, store: Store, blobs: BlobStore, peers: Peers, registries: Registries, trust: Trust | None = None
    ) -> None:
        """With `trust`, it neither fetches nor gives out an image that fails it."""
        self.trust = trust
        self._reconverted: set[str] = set()  # images whose squashfs this process has made for itself
        self._store = store
        self._blobs = blobs
        self._peers = peers
        self._registries = registries
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def ensure(self, stored: StoredImage) -> Path:
        """The path of the image's root file system, intact."""
        if self.trust:
            await self.authenticate(stored, self.trust)
        else:
            await self._provide(stored)
        return self._blobs.path(stored.image.rootfs.digest)

    def trusting_all(self) -> "ImageFetcher":
        return ImageFetcher(self._store, self._blobs, self._peers, self._registries)

    def name_of(self, stored: StoredImage) -> str:
        names = sorted(names_of(self._store.state, stored.image.digest), key=is_tag, reverse=True)
        return names[0] if names else stored.image.id[:19]

    async def authenticate(self, stored: StoredImage, trust: Trust) -> list[Signature]:
        """Takes nothing in the log on trust. Returns the signatures that vouch for the files and settings."""
        image, name = stored.image, self.name_of(stored)
        signatures = trust.vouching(name, image.id, image.signatures)
        await self._provide(stored)
        manifest = await self._blobs.document(image.manifest.digest)
        await asyncio.to_thread(trust.check_record, name, image, manifest)
        is_signed = any(signature.rootfs == image.rootfs.digest for signature in signatures)
        if not (is_signed or await self._follows_from_id(stored)):
            raise trust.refusal(name, "was altered: its files are not the signed ones; remove and load it")
        return signatures

    async def _follows_from_id(self, stored: StoredImage) -> bool:
        """The signer's tools may make another squashfs. But the id covers the layers, so convert those."""
        image = stored.image
        async with self._lock(image.digest):
            self._reconverted &= self._store.state.images.keys()
            if image.digest not in self._reconverted and (original := await self.original(stored)):
                converted = await convert_stored(self._blobs, original.source.manifest.descriptor)
                if (converted.id, converted.rootfs) == (image.id, image.rootfs):
                    self._reconverted.add(image.digest)
        return image.digest in self._reconverted

    async def _provide(self, stored: StoredImage) -> None:
        async with self._lock(stored.image.digest):
            if not (await self._find_in_swarm(stored) or await self._pull_again(stored)):
                raise Unavailable(
                    f"no node that is up has an intact copy of the image (it was loaded on "
                    f"{self._store.state.node_name(stored.origin)}); pull or load it again"
                )

    async def obtain(self, stored: StoredImage) -> bool:
        """Like `ensure`, for a caller who has a source of its own: it asks no registry."""
        async with self._lock(stored.image.digest):
            return await self._find_in_swarm(stored)

    async def original(self, stored: StoredImage) -> vmif.Manifest | None:
        """Brings the OCI image that was converted to this node. None if the swarm no longer has all of it."""
        if not await self._fetch_all([stored.image.manifest], stored):
            return None
        manifest = vmif.Manifest.decode(await self._blobs.document(stored.image.digest))
        return manifest if await self._fetch_all(manifest.source_blobs, stored) else None

    def _lock(self, key: str) -> asyncio.Lock:
        return self._locks.setdefault(key, asyncio.Lock())

    async def _find_in_swarm(self, stored: StoredImage) -> bool:
        if await self._fetch_all([stored.image.manifest, stored.image.rootfs], stored):
            return True
        manifest = await self.original(stored)
        return manifest is not None and await self._convert_again(stored, manifest.source.manifest.descriptor)

    async def _pull_again(self, stored: StoredImage) -> bool:
        """Without credentials, which the swarm never keeps."""
        for name in names_of(self._store.state, stored.image.digest):
            if is_tag(name):
                continue
            try:
                with self._blobs.holding():
                    async with (
                        time_limit("the pull"),
                        self._registries.repository(locate(name), Credentials()) as repository,
                    ):
                        remote = await resolve(repository, locate(name).version)
                        await download(repository, remote, self._blobs, unreported)
                    if await self._convert_again(stored, remote.descriptor):
                        return True
            except IgniteError as error:
                log.warning("cannot pull %s again: %s", name, error)
        return False

    async def _convert_again(self, stored: StoredImage, source: oci.Descriptor) -> bool:
        """Conversion is reproducible, so this gives the very blobs, unless its tools have changed."""
        log.warning("no node has %s intact; converting it again", stored.image.id[:19])
        await convert_stored(self._blobs, source)
        return await self._blobs.verify(stored.image.manifest) and await self._blobs.verify(
            stored.image.rootfs
        )

    async def _fetch_all(self, blobs: list[Blob], stored: StoredImage) -> bool:
        for blob in blobs:
            if not (await self._blobs.verify(blob) or await self._fetch(blob, stored)):
                return False
        return True

    def _sources(self, stored: StoredImage) -> list[str]:
        """Nodes that are sure to have it come first, shuffled so that they share the load."""
        state, digest = self._store.state, stored.image.digest
        holders = {vm.node_id for vm in state.vms.values() if vm.started and digest in images_of(vm.spec)}
        holders.add(stored.origin)
        nodes = [node.id for node in state.nodes.values() if node.state == "ready"]
        random.shuffle(nodes)
        return sorted(
            (key for key in nodes if key != self._store.node_id), key=lambda key: key not in holders
        )

    async def _fetch(self, blob: Blob, stored: StoredImage) -> bool:
        if self.trust:
            self.trust.vouching(self.name_of(stored), stored.image.id, stored.image.signatures)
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
                return True
        return False
