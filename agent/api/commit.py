"""The route that makes an image from a VM."""

import contextlib

from aiohttp import web

from agent.api.exchange import vm_to_change
from agent.api.images import image_views, new_tag
from agent.api.routing import Route, post
from agent.images.catalogue import Catalogue
from agent.images.commit import record_commit
from agent.peers.owners import Owners
from agent.remote.changes import read_changes
from swarm.api.images import CommitRequest, ImageView
from swarm.store import Store


def commit_route(store: Store, catalogue: Catalogue, owners: Owners) -> Route:
    async def commit(request: web.Request, body: CommitRequest) -> ImageView:
        names = (new_tag(body.name),) if body.name else ()
        vm = await vm_to_change(request, store)
        base = store.state.images[vm.spec.image_digest]
        # A wrong change is refused before the VM is paused.
        record_commit({"config": {"Env": base.image.config.env}}, vm.spec, body)
        async with contextlib.aclosing(read_changes(store, owners, vm, pause=body.pause)) as changes:
            image = await catalogue.derive(
                base, [changes], lambda config: record_commit(config, vm.spec, body), names
            )
        return image_views(image, names)[0]

    return post("/vms/{vm}/commit", commit, "Make an image from a VM", status=201)
