"""Takes a build through its steps. Layers are converted only for a RUN and for the result."""

import asyncio
import time
from collections.abc import AsyncIterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from agent.builds.actions import Copy, MakeDirectory, Run
from agent.builds.cache import Result, StepCache, step_key
from agent.builds.jobs import CONTEXT_FILE, LAYER_FILE, Fingerprint, Layers, MakeLayer, Worker, running_worker
from agent.builds.planning import StagePlan, Step, plan, proxy_variables
from agent.builds.running import Output, Runner
from agent.builds.stages import SCRATCH, Origin, Outline
from agent.images import limits, oci
from agent.images.assembly import (
    Document,
    NewLayer,
    as_oci_image,
    open_image,
    store_image,
    store_layer,
    with_rootfs,
)
from agent.images.catalogue import Catalogue
from agent.images.hashing import write_stream
from agent.images.instructions import merge_into
from agent.images.layouts import check_layer_count
from agent.images.load import read_manifest
from agent.images.peers import ImageFetcher
from agent.images.store import BlobStore
from swarm.api.builds import BuildRequest
from swarm.errors import Conflict, HostError, InvalidInput
from swarm.images import Blob, Image
from swarm.lookup import find_image
from swarm.store import Store
from swarm.tasks import first_of

MAX_CONTEXT_BYTES = 32 * limits.GIB
MAX_SECONDS = 24 * 3600
BUILDS_AT_ONCE = 8
_PLATFORM = {"architecture": "amd64", "os": "linux"}


@dataclass
class _Draft:
    """An OCI image that is not stored yet."""

    config: Document
    layers: tuple[NewLayer, ...] = ()

    @property
    def diff_ids(self) -> tuple[str, ...]:
        return tuple(layer.diff_id for layer in self.layers)

    def note(self, step: Step, result: Result | None) -> None:
        """A step that only sets something takes the time of the one before, so that rebuilds agree."""
        entry: Document = {"created_by": str(step.instruction)}
        if result:
            self.config["created"] = result.created
        if self.config.get("created"):
            entry["created"] = self.config["created"]
        if result and result.layer:
            self.layers += (result.layer,)
            check_layer_count(len(self.layers))
        else:
            entry["empty_layer"] = True
        self.config["history"] = [*self.config.get("history", ()), entry]


@dataclass
class Builder:
    store: Store
    blobs: BlobStore
    fetcher: ImageFetcher
    catalogue: Catalogue
    cache: StepCache
    runner: Runner

    def __post_init__(self) -> None:
        self._turns = asyncio.Semaphore(BUILDS_AT_ONCE)

    async def build(
        self, request: BuildRequest, outline: Outline, context: AsyncIterable[bytes], output: Output
    ) -> Image:
        """Writes no output until it has read all of the context, since a client may not read until then."""
        return await first_of(self._build(request, outline, context, output), _time_out())

    async def _build(
        self, request: BuildRequest, outline: Outline, context: AsyncIterable[bytes], output: Output
    ) -> Image:
        await self.store.refresh()
        with self.blobs.holding():
            async with self._turns, self.blobs.workspace() as workspace, running_worker(workspace) as worker:
                if not await write_stream(workspace / CONTEXT_FILE, context, MAX_CONTEXT_BYTES):
                    raise InvalidInput(
                        f"the context is above {MAX_CONTEXT_BYTES // limits.GIB} GiB; add a .dockerignore"
                    )
                return await _Build(self, request, workspace, worker, output).carry_out(outline)


async def _time_out() -> Image:
    await asyncio.sleep(MAX_SECONDS)
    raise HostError(f"the build took over {MAX_SECONDS // 3600} hours; split it, or find the step that hangs")


class _Build:
    def __init__(
        self, node: Builder, request: BuildRequest, workspace: Path, worker: Worker, output: Output
    ) -> None:
        self._node = node
        self._blobs = node.blobs
        self._request = request
        self._workspace = workspace
        self._worker = worker
        self._output = output
        self._drafts: dict[Origin, _Draft] = {SCRATCH: _Draft(dict(_PLATFORM))}
        self._converted: dict[tuple[str, ...], Blob] = {}  # each squashfs, by the diff_ids of its layers

    async def _say(self, line: str) -> None:
        await self._output("".join(c if c.isprintable() else " " for c in line).encode() + b"\n")

    async def carry_out(self, outline: Outline) -> Image:
        for name, line in outline.images().items():
            with line.blamed():
                self._drafts[name] = await self._existing(name)
        bases = {str(name): draft.config.get("config") or {} for name, draft in self._drafts.items()}
        plans = await asyncio.to_thread(plan, outline, self._request.recipe.build_args, bases)
        self._check_may_run(plans)
        total, number = sum(1 + len(each.steps) for each in plans), 0
        for each in plans:
            base = self._drafts[each.stage.base]
            draft = _Draft({**base.config, "config": each.settings}, base.layers)
            await self._say(f"Step {(number := number + 1)}/{total} : {each.stage.opening}")
            for step in each.steps:
                await self._say(f"Step {(number := number + 1)}/{total} : {step.instruction}")
                with step.instruction.blamed():
                    draft.note(step, await self._result_of(step, draft))
            self._drafts[each.stage.number] = draft
        return await self._finish(plans[-1])

    def _check_may_run(self, plans: list[StagePlan]) -> None:
        run = next((step for each in plans for step in each.steps if isinstance(step.action, Run)), None)
        if run and (trust := self._node.fetcher.trust):
            with run.instruction.blamed():
                raise Conflict(f"{trust.preface}a half-built one has no signature; build on another node")

    async def _existing(self, name: str) -> _Draft:
        stored = find_image(self._node.store.state, name)
        source, is_original = await as_oci_image(self._blobs, self._node.fetcher, stored)
        draft = _Draft(*await open_image(self._blobs, source))
        if is_original:
            self._converted[draft.diff_ids] = stored.image.rootfs
        return draft

    async def _finish(self, last: StagePlan) -> Image:
        draft, catalogue = self._drafts[last.stage.number], self._node.catalogue
        if self._request.labels:
            merge_into(last.settings, "Labels", dict(sorted(self._request.labels.items())))
        source = await store_image(self._blobs, draft.config, draft.layers)
        image_id = (await read_manifest(self._blobs, source)).config.digest
        image = await catalogue.intact(image_id) or await self._bootable(draft, source)
        await catalogue.add(image, self._request.tags)
        await self._say(f"Successfully built {image.id.removeprefix('sha256:')[:12]}")
        for tag in self._request.tags:
            await self._say(f"Successfully tagged {tag}")
        return image

    async def _bootable(self, draft: _Draft, source: oci.Descriptor) -> Image:
        rootfs = self._converted.get(draft.diff_ids)
        if rootfs and await self._blobs.verify(rootfs):
            return await with_rootfs(self._blobs, source, rootfs)
        image = await self._node.catalogue.convert(source)
        self._converted[draft.diff_ids] = image.rootfs
        return image

    def _paths(self, layers: Sequence[NewLayer]) -> Layers:
        return tuple((bytes(self._blobs.path(layer.descriptor.digest)), layer.diff_id) for layer in layers)

    async def _cached(self, key: str) -> Result | None:
        result = None if self._request.no_cache else await self._node.cache.get(key)
        if result:
            await self._say(" ---> Using cache")
        return result

    async def _result_of(self, step: Step, draft: _Draft) -> Result | None:
        if (action := step.action) is None:
            return None
        origin = None if step.origin is None else self._drafts[step.origin]
        source = self._paths(origin.layers) if origin else None
        keys, result = [], None
        if origin or not isinstance(action, Copy):  # this key needs no tar to be read
            keys.append(step_key(draft.diff_ids, action, origin and origin.diff_ids))
            if result := await self._cached(keys[-1]):
                return result
        if isinstance(action, Copy):
            content = await self._worker.ask(Fingerprint(action, source))
            keys.append(step_key(draft.diff_ids, action, content.digest))
            if (result := await self._cached(keys[-1])) and not origin:
                return result
        if result is None:
            began = time.monotonic()
            layer = await (
                self._run(action, draft) if isinstance(action, Run) else self._edit(action, source, draft)
            )
            result = Result(layer, oci.timestamp_now())
            await self._say(f" ---> Done in {time.monotonic() - began:.1f} s")
        await self._node.cache.put(keys, result)
        return result

    async def _edit(
        self, action: Copy | MakeDirectory, source: Layers | None, draft: _Draft
    ) -> NewLayer | None:
        answer = await self._worker.ask(MakeLayer(action, source, self._paths(draft.layers)))
        if answer.layer is None:
            return None
        await self._blobs.adopt({answer.layer.digest: self._workspace / LAYER_FILE})
        return NewLayer(oci.Descriptor.of(f"{oci.LAYER}+gzip", answer.layer), answer.digest)

    async def _run(self, action: Run, draft: _Draft) -> NewLayer | None:
        runner, request = self._node.runner, self._request
        action = replace(action, env=(*proxy_variables(request.recipe.build_args), *action.env))
        async with runner.step() as labels:
            source = await store_image(self._blobs, {**_PLATFORM, "config": {"Labels": labels}}, draft.layers)
            vm = await runner.run(await self._bootable(draft, source), action, request.machine, self._output)
            async with runner.changes(vm) as changes:
                layer = await store_layer(self._blobs, changes)
        return None if layer.diff_id == oci.EMPTY_LAYER else layer
