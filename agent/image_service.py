"""Everything about images on one node, put together."""

from agent.api.builds import BuildRoutes
from agent.api.commit import commit_route
from agent.api.images import ImageRoutes
from agent.api.registry import RegistryRoutes
from agent.api.routing import Route
from agent.api.trust import TrustRoutes
from agent.builds.builder import Builder
from agent.builds.cache import StepCache
from agent.builds.running import Runner
from agent.config import Config
from agent.images.catalogue import Catalogue
from agent.images.housekeeping import Collector, scrub
from agent.images.peers import ImageFetcher
from agent.images.registry.access import Registries
from agent.images.store import BlobStore
from agent.images.trust import Trust
from agent.peers.client import Peers
from agent.peers.owners import Owners
from swarm.store import Store
from swarm.tasks import first_of


def _required_trust(config: Config) -> Trust | None:
    if not config.security.require_signed_images:
        return None
    return Trust(config.security.trusted_keys, f"node {config.name} requires signed images, and ")


class Images:
    def __init__(self, config: Config, store: Store, blobs: BlobStore, peers: Peers, owners: Owners) -> None:
        self._store = store
        self._blobs = blobs
        self._owners = owners
        self._trusted_keys = config.security.trusted_keys
        self._registries = Registries(config.registries)
        self._cache = StepCache(config.data_dir / "build-cache.json", blobs)
        self.collector = Collector(config.data_dir, store, blobs, self._cache.digests)
        self.fetcher = ImageFetcher(store, blobs, peers, self._registries, _required_trust(config))
        self.catalogue = Catalogue(store, blobs, peers, self.fetcher, self._registries)
        self._runner = Runner(store, owners, self.catalogue)
        self._builder = Builder(store, blobs, self.fetcher, self.catalogue, self._cache, self._runner)

    def routes(self) -> list[Route]:
        return [
            *RegistryRoutes(self.catalogue, self._registries).routes(),
            *BuildRoutes(self._builder, self._cache).routes(),
            *TrustRoutes(self._store, self.fetcher, self._trusted_keys).routes(),
            *ImageRoutes(self._store, self.catalogue).routes(),
            commit_route(self._store, self.catalogue, self._owners),
        ]

    async def run(self) -> None:
        await first_of(
            self._runner.clear_abandoned(),
            self.collector.run(),
            scrub(self._store, self._blobs, self.fetcher),
        )
