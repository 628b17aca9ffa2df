"""Routes about images. The catalogue is the cluster's; the bytes are on the nodes that have needed them."""

import asyncio

from aiohttp import web

from agent.api.exchange import refresh_if_possible, reply
from agent.api.views import optional_time
from agent.images.load import load_archive
from agent.images.store import BlobStore
from swarm.api.images import ImageView
from swarm.commands.images import AddImage
from swarm.lookup import find_image
from swarm.records import StoredImage
from swarm.references import split_reference
from swarm.state import State
from swarm.store import Store

LOADS_AT_ONCE = 4


def image_views(state: State, stored: StoredImage) -> list[ImageView]:
    """One for each of the image's names, or a single one if it has none."""
    image = stored.image
    names: list[str | None] = [*sorted(name for name, digest in state.tags.items() if digest == image.digest)]
    return [
        ImageView(
            id=image.id,
            digest=image.digest,
            name=name,
            repository=split_reference(name)[0] if name else None,
            tag=split_reference(name)[1] if name else None,
            size=image.rootfs.size,
            created=optional_time(image.created),
        )
        for name in (names or [None])
    ]


class ImageRoutes:
    def __init__(self, store: Store, blobs: BlobStore) -> None:
        self._store = store
        self._blobs = blobs
        self._converters = asyncio.Semaphore(LOADS_AT_ONCE)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/images", self._list),
            web.post("/images/load", self._load),
            web.get("/images/{image:.+}", self._inspect),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        newest_first = sorted(state.images.values(), key=lambda stored: -stored.loaded)
        return reply(request, [view for stored in newest_first for view in image_views(state, stored)])

    async def _inspect(self, request: web.Request) -> web.Response:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        return reply(request, image_views(state, find_image(state, request.match_info["image"]))[0])

    async def _load(self, request: web.Request) -> web.Response:
        store = self._store
        await store.refresh()  # without quorum, fail before the upload and not after it
        views = []
        async with self._converters:
            images = await load_archive(self._blobs, request.content.iter_chunked(1 << 20))
        for loaded in images:
            await store.write(AddImage(image=loaded.image, names=loaded.names, origin=store.node_id))
            every_name = image_views(store.state, store.state.images[loaded.image.digest])
            views += [view for view in every_name if view.name in loaded.names] or every_name[:1]
        return reply(request, views)
