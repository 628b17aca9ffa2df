"""Builds or pulls what a stack is about to run."""

from pathlib import Path

from cli.client import Client, segment
from cli.compose.files import resolve
from cli.compose.scalars import is_true
from cli.compose.tree import Node
from cli.output import complain
from cli.pulling import ensure_image
from swarm.api.services import ServiceRequest
from swarm.errors import IgniteError, NotFound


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
    # A name that is made up would be a stranger's in a registry.
    local = built | {request.image for node, request in services if not node["image"]}
    buildable = {request.image for node, request in services if node["build"]}
    provided: set[tuple[str, str]] = set()
    unless_never = "never" if pull == "never" else "missing"
    for node, request in services:
        policy = pull or node["pull_policy"].text
        policy = policy if policy in ("always", "never") else "missing"
        if request.image in local:  # it may still ask for a kernel
            policy = unless_never if _is_present(client, request.image) else "never"
        for place, image, how in (
            (node["image"], request.image, policy),
            (node["x-vm"]["kernel"], request.kernel, unless_never),
        ):
            if not image or (image, how) in provided:
                continue
            try:
                with place.blamed():
                    ensure_image(client, image, how, quiet=quiet)
            except IgniteError as error:
                if not (image in buildable and _is_present(client, image)):
                    raise
                complain(f"warning: {error}; the image that the swarm has is used")
            provided.add((image, how))
