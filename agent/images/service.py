"""Everything about images on one node, put together."""

import asyncio

from aiohttp import web

from agent.api.images import ImageRoutes
from agent.config import Config
from agent.images.peers import ImageFetcher
from agent.images.store import BlobStore
from agent.peers.client import Peers
from agent.peers.owners import Owners
from swarm.store import Store


class Images:
    def __init__(self, config: Config, store: Store, blobs: BlobStore, peers: Peers, owners: Owners) -> None:
        self.fetcher = ImageFetcher(store, blobs, peers)
        self._routes = ImageRoutes(store, blobs)

    def routes(self) -> list[web.RouteDef]:
        return self._routes.routes()

    async def run(self) -> None:
        await asyncio.Future()
