"""What the steps of this node's builds came to. Their layers are ordinary blobs, which it keeps alive."""

import asyncio
import hashlib
import logging
from pathlib import Path

import msgspec

from agent.images import limits
from agent.images.assembly import NewLayer
from agent.images.store import BlobStore
from swarm.api.builds import PrunedCache
from swarm.host.files import DamagedFile, disk_errors, load_record, store_record
from swarm.tasks import uninterrupted

FORMAT_VERSION = 1
MAX_STEPS = 4000
MAX_BYTES = 10 * limits.GIB
log = logging.getLogger(__name__)


class Result(msgspec.Struct, frozen=True):
    layer: NewLayer | None  # None if the step changed nothing
    created: str  # kept, so that the same steps give the same image id


class CachedSteps(msgspec.Struct):
    results: dict[str, Result] = {}  # the longest unused first


def step_key(*facts: object) -> str:
    return hashlib.sha256(msgspec.msgpack.encode(facts)).hexdigest()


class StepCache:
    def __init__(self, path: Path, blobs: BlobStore) -> None:
        self._path = path
        self._blobs = blobs
        self._steps: CachedSteps | None = None
        self._file = asyncio.Lock()

    async def _results(self) -> dict[str, Result]:
        async with self._file:
            if self._steps is None:
                self._steps = await asyncio.to_thread(self._load)
        return self._steps.results

    def _load(self) -> CachedSteps:
        try:
            return load_record(self._path, CachedSteps, FORMAT_VERSION) or CachedSteps()
        except DamagedFile as error:
            log.warning("starting the build cache afresh: %s", error)
            return CachedSteps()

    async def _store(self, results: dict[str, Result]) -> None:
        self._blobs.may_hold_garbage = True
        async with self._file:
            steps = CachedSteps(dict(results))
            with disk_errors(self._path.parent):
                await uninterrupted(asyncio.to_thread(store_record, self._path, steps, FORMAT_VERSION))

    async def digests(self) -> set[str]:
        return set(_sizes(await self._results()))

    async def get(self, key: str) -> Result | None:
        results = await self._results()
        if (result := results.pop(key, None)) is None:
            return None
        results[key] = result  # the new order reaches the disk with the next change
        return result if not result.layer or await self._blobs.verify(result.layer.descriptor.blob) else None

    async def put(self, keys: list[str], result: Result) -> None:
        results = await self._results()
        for key in keys:
            results.pop(key, None)
            results[key] = result
        counted, size = set(), 0
        for place, (key, each) in enumerate(reversed(list(results.items()))):
            if each.layer and each.layer.descriptor.digest not in counted:
                counted.add(each.layer.descriptor.digest)
                size += each.layer.descriptor.size
            if place >= MAX_STEPS or size > MAX_BYTES:
                del results[key]
        await self._store(results)

    async def prune(self) -> PrunedCache:
        results = await self._results()
        pruned = PrunedCache(len(results), sum(_sizes(results).values()))
        results.clear()
        await self._store(results)
        return pruned


def _sizes(results: dict[str, Result]) -> dict[str, int]:
    return {
        each.layer.descriptor.digest: each.layer.descriptor.size for each in results.values() if each.layer
    }
