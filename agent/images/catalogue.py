"""The ways into and out of the swarm's catalogue of images. An image that it has is not converted again."""

import asyncio
import contextlib
import logging
import re
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Sequence

from msgspec.structs import replace

from agent.images import limits
from agent.images.assembly import Document, as_oci_image, extend, store_layer
from agent.images.load import KnownImage, LoadedImage, convert_stored, load_archive, time_limit
from agent.images.oci import Descriptor
from agent.images.peers import ImageFetcher
from agent.images.registry.access import Registries
from agent.images.registry.artifacts import download_signatures, upload_signatures
from agent.images.registry.repository import Repository
from agent.images.saving import SavedImage, write_archive
from agent.images.store import BlobStore
from agent.images.transfers import Report, download, resolve, upload
from agent.images.turns import AwaitTurn
from agent.peers.client import Peers
from agent.peers.messages import Done
from swarm.api.images import PLATFORM, PullRequest, PushRequest, Step, Transferred
from swarm.commands.images import AddImage, TagImage
from swarm.errors import IgniteError, InvalidInput, NotFound
from swarm.images import MAX_SIGNATURES, Image, Signature
from swarm.records import StoredImage
from swarm.references import is_tag, locate, normalize_reference, split_reference
from swarm.signing import is_valid
from swarm.store import Store
from swarm.tasks import uninterrupted

log = logging.getLogger(__name__)


class Catalogue:
    def __init__(
        self, store: Store, blobs: BlobStore, peers: Peers, fetcher: ImageFetcher, registries: Registries
    ) -> None:
        self._store = store
        self._blobs = blobs
        self._peers = peers
        self._fetcher = fetcher
        self._registries = registries
        self._converters = asyncio.Semaphore(limits.CONVERSIONS_AT_ONCE)

    @contextlib.asynccontextmanager
    async def _adding(self, work: str) -> AsyncIterator[None]:
        await self._store.refresh()  # without quorum, fail before the work and not after it
        with self._blobs.holding():
            async with time_limit(work):
                yield

    async def load(self, archive: AsyncIterable[bytes]) -> list[LoadedImage]:
        async with self._adding("the load"):
            images = await self.take_in(archive)
            for loaded in images:
                await self.add(loaded.image, loaded.names)
        return images

    async def take_in(self, archive: AsyncIterable[bytes]) -> list[LoadedImage]:
        """Converts and vets them. The caller holds their blobs until it has added them to the swarm."""
        async with self._converters:
            known_ids = {stored.image.id for stored in self._store.state.images.values()}
            found = await load_archive(self._blobs, archive, known_ids)
        return [await self._admit(each) for each in found]

    async def _admit(self, found: LoadedImage | KnownImage) -> LoadedImage:
        described = found.image if isinstance(found, LoadedImage) else found
        signatures = await self._vetted(
            next(iter(found.names), described.id[:19]), described.id, described.signatures
        )
        if isinstance(found, LoadedImage):
            return LoadedImage(replace(found.image, signatures=signatures), found.names)
        image = await self.intact(found.id, signatures) or await self.convert(found.manifest)
        # An older release read less of the config.
        return LoadedImage(replace(image, config=found.config).signed(signatures), found.names)

    async def _vetted(self, name: str, image_id: str, offered: Sequence[Signature]) -> tuple[Signature, ...]:
        """The valid ones, with those that the swarm has. Raises if this node requires one that is missing."""
        known = [each for stored in self._with_id(image_id) for each in stored.image.signatures]
        if trust := self._fetcher.trust:
            known = (
                trust.vouching(name, image_id, [*known, *offered]) + known
            )  # first, so that they find room
        valid = await asyncio.to_thread(lambda: [each for each in offered if is_valid(each, image_id)])
        if len(valid) < len(offered):
            log.warning("%s came with signatures that do not match it; they are dropped", name)
        return tuple(dict.fromkeys((*known, *valid)))[:MAX_SIGNATURES]

    async def pull(self, request: PullRequest, report: Report) -> Transferred:
        name = normalize_reference(request.name)
        location, variant = locate(name), _variant_of(request.platform)
        async with (
            self._adding("the pull"),
            self._registries.repository(location, request.credentials) as repository,
        ):
            remote = await resolve(repository, location.version, variant)
            await report(Step(location.version, f"Pulling from {location.path}"))
            names = tuple(dict.fromkeys((name, f"{split_reference(name)[0]}@{remote.digest}")))
            image_id = remote.manifest.config.digest
            signatures = await self._vetted(name, image_id, await download_signatures(repository, image_id))
            async with self._turn(image_id):
                image = await self.intact(image_id, signatures)
                if image is None:
                    await download(repository, remote, self._blobs, report)
                    await report(Step("image", "Converting"))
                    image = await self.convert(remote.descriptor)
                    await report(Step("image", "Converted"))
                elif image == image.signed(signatures) and all(
                    self._store.state.tags.get(each) == image.digest for each in names
                ):
                    return Transferred(name, image_id, remote.digest, "up_to_date")
                await self.add(image.signed(signatures), names)
        log.info("pulled %s", name)
        return Transferred(name, image_id, remote.digest, "pulled")

    async def derive(
        self,
        base: StoredImage,
        tars: Iterable[AsyncIterable[bytes]],
        edit: Callable[[Document], None],
        names: tuple[str, ...],
    ) -> Image:
        """A new image: `base` with these uncompressed layers on top, and its config changed by `edit`."""
        async with self._adding("making the image"):
            layers = [await store_layer(self._blobs, tar) for tar in tars]
            source, _ = await as_oci_image(self._blobs, self._fetcher, base)
            image = await self.convert(await extend(self._blobs, source, layers, edit))
            await self.add(image, names)
        return image

    async def push(self, request: PushRequest, report: Report) -> Transferred:
        name = normalize_reference(request.name)
        if not is_tag(name):
            raise InvalidInput("a push needs a tag, not a digest; give the image one with `ign tag`")
        location = locate(name)
        async with self._adding("the push"):
            state = self._store.state
            if name not in state.tags:
                raise NotFound(f"no such image: {name!r}; `ign tag IMAGE {name}` gives one that name")
            stored = state.images[state.tags[name]]
            async with self._registries.repository(location, request.credentials, "pull,push") as repository:
                source, is_original = await as_oci_image(self._blobs, self._fetcher, stored)
                if is_original and stored.image.signatures:  # first, so that the tag never lacks them
                    await _add_signatures(repository, stored.image)
                await upload(repository, source, location.version, self._blobs, report)
        if is_original:
            pinned = f"{split_reference(name)[0]}@{source.digest}"
            with contextlib.suppress(NotFound):
                await self._store.write(TagImage(digest=stored.image.digest, names=(pinned,)))
        return Transferred(name, stored.image.id, source.digest, "pushed")

    @contextlib.asynccontextmanager
    async def archive(
        self, images: Iterable[tuple[StoredImage, Sequence[str]]]
    ) -> AsyncIterator[AsyncIterator[bytes]]:
        """Gathers all blobs on entry, so that little can fail once the first byte has gone out."""
        with self._blobs.holding():
            saved = []
            for stored, names in images:
                source, is_original = await as_oci_image(self._blobs, self._fetcher, stored)
                saved.append(SavedImage(source, names, stored.image.signatures if is_original else ()))
            yield write_archive(self._blobs, saved)

    @contextlib.asynccontextmanager
    async def _turn(self, image_id: str) -> AsyncIterator[None]:
        with contextlib.ExitStack() as turn:
            try:
                leader = self._store.raft.status.leader or self._store.node_id
                await turn.enter_context(await self._peers.call(leader, AwaitTurn(image_id))).expect(Done)
            except IgniteError as error:
                log.warning("converting %s out of turn: %s", image_id[:19], error)
            await self._store.refresh()
            yield

    def _with_id(self, image_id: str) -> list[StoredImage]:
        return [stored for stored in self._store.state.images.values() if stored.image.id == image_id]

    async def intact(self, image_id: str, signatures: Sequence[Signature] = ()) -> Image | None:
        """The id is the digest of the config, which holds the digests of all layers."""
        for stored in self._with_id(image_id):
            if await self._fetcher.obtain(replace(stored, image=stored.image.signed(signatures))):
                return stored.image
        return None

    async def convert(self, manifest: Descriptor) -> Image:
        async with self._converters:
            return await convert_stored(self._blobs, manifest)

    async def add(self, image: Image, names: tuple[str, ...]) -> None:
        # The blobs stay held until the log has answered.
        await uninterrupted(self._store.write(AddImage(image=image, names=names, origin=self._store.node_id)))


async def _add_signatures(repository: Repository, image: Image) -> None:
    """Other people's stay."""
    theirs = await download_signatures(repository, image.id)
    merged = image.signed(each for each in theirs if is_valid(each, image.id))
    await upload_signatures(repository, image.id, merged.signatures)


def _variant_of(platform: str) -> str:
    match = re.fullmatch(r"(?:linux/)?(?:amd64|x86_64)(?:/(v[1-4]))?", platform)
    if match is None:
        raise InvalidInput(f"Ignite cannot run {platform[:100]!r}; ask for {PLATFORM}, or a variant of it")
    return match[1] or ""
