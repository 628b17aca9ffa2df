"""Routes about images. The catalogue is the cluster's; the bytes are on the nodes that have needed them."""

import contextlib
from collections.abc import Sequence

import msgspec
from aiohttp import web

from agent.api.exchange import flag, refresh_if_possible, request_id, stream_file
from agent.api.routing import TAR, Route, delete, get, post
from agent.api.views import optional_time
from agent.images import limits
from agent.images.catalogue import Catalogue
from agent.images.removal import name_in, plan_pruning, plan_removal
from swarm.api.images import (
    ImageDetails,
    ImageView,
    PruneImagesRequest,
    RemovedImages,
    SaveRequest,
    TagRequest,
)
from swarm.commands.images import RemoveImage, TagImage, existing_image, image_users, names_of
from swarm.errors import Conflict, InvalidInput, NotFound
from swarm.images import Image
from swarm.lookup import find_image
from swarm.references import is_tag, normalize_reference, split_reference
from swarm.state import State
from swarm.store import Store


def _view(image: Image, name: str | None) -> ImageView:
    return ImageView(
        id=image.id,
        digest=image.digest,
        name=name,
        repository=split_reference(name)[0] if name else None,
        tag=split_reference(name)[1] if name else None,
        size=image.rootfs.size,
        created=optional_time(image.created),
    )


def image_views(image: Image, names: Sequence[str]) -> list[ImageView]:
    """One for each tag, and for each digest in a repository where it has none. At least one."""
    tagged = {split_reference(name)[0] for name in names if is_tag(name)}
    listed = [name for name in names if is_tag(name) or split_reference(name)[0] not in tagged]
    return [_view(image, name) for name in listed] or [_view(image, None)]


def new_tag(text: str) -> str:
    if not is_tag(name := normalize_reference(text)):
        raise InvalidInput("a digest cannot be given as a name; write REPOSITORY[:TAG]")
    return name


def _names_to_save(state: State, text: str) -> list[str]:
    """As in Docker, a repository without a tag stands for all its tags."""
    with contextlib.suppress(InvalidInput):
        repository, version = split_reference(normalize_reference(text))
        if not text.endswith((f":{version}", f"@{version}")):
            return sorted(
                name for name in state.tags if is_tag(name) and split_reference(name)[0] == repository
            )
    return [name] if (name := name_in(state, text)) else []


class ImageRoutes:
    def __init__(self, store: Store, catalogue: Catalogue) -> None:
        self._store = store
        self._catalogue = catalogue

    def routes(self) -> list[Route]:
        return [
            get("/images", self._list, "List the images"),
            post("/images/load", self._load, "Load images from an archive", takes=TAR),
            post("/images/save", self._save, "Save images as an archive", sends=TAR),
            post("/images/tag", self._tag, "Give an image a name"),
            post("/images/prune", self._prune, "Remove unused images"),
            get("/images/{image:.+}", self._inspect, "Show an image", query={"cached": bool}),
            delete("/images/{image:.+}", self._remove, "Remove an image or a name", query={"force": bool}),
        ]

    async def _list(self, request: web.Request) -> list[ImageView]:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        names: dict[str, list[str]] = {digest: [] for digest in state.images}
        for name, digest in sorted(state.tags.items()):
            names[digest].append(name)
        images = [stored.image for stored in sorted(state.images.values(), key=lambda stored: -stored.loaded)]
        return [view for image in images for view in image_views(image, names[image.digest])]

    async def _inspect(self, request: web.Request) -> ImageDetails:
        """With `cached`, an image that this node knows of is shown without asking the leader."""
        text = request.match_info["image"]
        if flag(request, "cached"):
            image = (await self._store.look_up(lambda state: find_image(state, text))).image
        else:
            await refresh_if_possible(request, self._store)
            image = find_image(self._store.state, text).image
        state = self._store.state
        names = names_of(state, image.digest)
        return ImageDetails(
            **msgspec.structs.asdict(image_views(image, names)[0]),
            repo_tags=[name for name in names if is_tag(name)],
            repo_digests=[name for name in names if not is_tag(name)],
            config=image.config,
            rootfs=image.rootfs.digest,
            signatures=image.signatures,
            used_by=image_users(state).get(image.digest, []),
        )

    async def _load(self, request: web.Request) -> list[ImageView]:
        views = []
        for loaded in await self._catalogue.load(request.content.iter_chunked(1 << 20)):
            views += [_view(loaded.image, name) for name in sorted(loaded.names)] or image_views(
                loaded.image, names_of(self._store.state, loaded.image.digest)
            )[:1]
        return views

    async def _save(self, request: web.Request, body: SaveRequest) -> web.StreamResponse:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        chosen: dict[str, set[str]] = {}
        for text in body.images:
            for name in (names := _names_to_save(state, text)):
                chosen.setdefault(state.tags[name], set()).add(name)
            if not names:
                chosen.setdefault(find_image(state, text).image.digest, set())
        if not 0 < len(chosen) <= limits.IMAGES:
            raise InvalidInput(f"an archive holds 1 to {limits.IMAGES} images; name that many")
        images = [(state.images[digest], sorted(names)) for digest, names in chosen.items()]
        async with self._catalogue.archive(images) as parts:
            return await stream_file(request, TAR.media_type, parts)

    async def _tag(self, request: web.Request, body: TagRequest) -> ImageView:
        name = new_tag(body.name)
        await self._store.refresh()
        image = find_image(self._store.state, body.image).image
        await self._store.write(TagImage(digest=image.digest, names=(name,)), request_id(request))
        return _view(image, name)

    async def _remove(self, request: web.Request) -> RemovedImages:
        await self._store.refresh()
        plan = plan_removal(self._store.state, request.match_info["image"], force=flag(request, "force"))
        return await self._carry_out(plan, skipping=())

    async def _prune(self, request: web.Request, body: PruneImagesRequest) -> RemovedImages:
        await self._store.refresh()
        plan = plan_pruning(self._store.state, tagged_too=body.all)
        return await self._carry_out(plan, skipping=(Conflict, NotFound))

    async def _carry_out(
        self, plan: list[RemoveImage], skipping: tuple[type[Exception], ...]
    ) -> RemovedImages:
        untagged: list[str] = []
        deleted: list[Image] = []
        for command in plan:
            with contextlib.suppress(*skipping):
                image = existing_image(self._store.state, command.digest).image
                await self._store.write(command)
                untagged += command.names
                deleted += [] if command.only_names else [image]
        return RemovedImages(
            untagged, [image.id for image in deleted], sum(image.rootfs.size for image in deleted)
        )
