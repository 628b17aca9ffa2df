"""Builds or pulls what a stack is about to run."""

from pathlib import Path

from cli.client import Client, segment
from cli.compose.files import resolve
from cli.compose.scalars import is_true
from cli.compose.tree import Node
from cli.pulling import ensure_image
from swarm.api.services import ServiceRequest
from swarm.errors import NotFound


def _is_present(client: Client, image: str) -> bool:
    try:
        client.send("GET", f"/images/{segment(image)}")
    except NotFound:
        return False
    return True


def _build(client: Client, build: Node, image: str, quiet: bool) -> None:
    from cli.building import build_image

    context = Path(build["context"].text)
    with build.blamed():
        build_image(
            client,
            context=context,
            dockerfile=resolve(context, build["dockerfile"].text) if build["dockerfile"] else None,
            inline=build["dockerfile_inline"].text or None,
            tags=list(dict.fromkeys((image, *build["tags"].texts))),
            build_args={name: value.text for name, value in build["args"].fields.items() if value},
            target=build["target"].text,
            labels=build["labels"].pairs,
            no_cache=is_true(build["no_cache"]),
            pull=is_true(build["pull"]),
            quiet=quiet,
        )


def provide_images(
    client: Client, services: list[tuple[Node, ServiceRequest]], *, build: bool | None, pull: str, quiet: bool
) -> None:
    """With `build` None, only what is missing is built. Builds come first: others may run their images."""
    built: set[str] = set()
    for node, request in services:
        if not node["build"] or build is False or request.image in built:
            continue
        if build or node["pull_policy"].text == "build" or not _is_present(client, request.image):
            _build(client, node["build"], request.image, quiet)
            built.add(request.image)
    provided = set(built)
    for node, request in services:
        policy = pull or node["pull_policy"].text
        policy = policy if policy in ("always", "never") else "missing"
        if not node["image"]:
            policy = "never"  # the name is made up, and in a registry it would be a stranger's
        for place, image, how in (
            (node["image"], request.image, policy),
            (node["x-vm"]["kernel"], request.kernel, "never" if pull == "never" else "missing"),
        ):
            if image and image not in provided:
                with place.blamed():
                    ensure_image(client, image, how, quiet=quiet)
                provided.add(image)
