"""What `rmi` and `prune` take away, by Docker's rules. The commands check again what these decide."""

import contextlib

from swarm.commands.images import RemoveImage, image_users, names_of
from swarm.errors import Conflict, InvalidInput
from swarm.lookup import find_image
from swarm.references import is_tag, normalize_reference, split_reference
from swarm.state import State


def name_in(state: State, text: str) -> str | None:
    """None if the text is an id, or unknown."""
    with contextlib.suppress(InvalidInput):
        if (name := normalize_reference(text)) in state.tags:
            return name
    return None


def plan_removal(state: State, text: str, *, force: bool) -> list[RemoveImage]:
    image = find_image(state, text).image
    if name := name_in(state, text):
        return [_remove(state, text, image.digest, _falling_with(name, names_of(state, image.digest)), force)]
    # One id has several digests if it came in several forms while no node had it intact.
    twins = {key: names_of(state, key) for key, other in state.images.items() if other.image.id == image.id}
    tags = [name for names in twins.values() for name in names if is_tag(name)]
    if len(tags) > 1 and not force:
        raise Conflict(f"image {text} has {len(tags)} tags; remove them by name, or all with --force")
    return [_remove(state, text, digest, names, force) for digest, names in twins.items()]


def _falling_with(name: str, names: list[str]) -> list[str]:
    """A repository's last tag takes the image's digests in that repository along."""
    siblings = [other for other in names if split_reference(other)[0] == split_reference(name)[0]]
    return siblings if [*filter(is_tag, siblings)] == [name] else [name]


def _remove(state: State, text: str, digest: str, names: list[str], force: bool) -> RemoveImage:
    if len(names) < len(names_of(state, digest)):
        return RemoveImage(digest=digest, names=tuple(names), only_names=True)
    users = image_users(state).get(digest)
    if users and not (force and names):
        remedy = "remove that first" + (", or only the name with --force" if names else "")
        raise Conflict(f"image {text} is used by {users[0]}; {remedy}")
    return RemoveImage(digest=digest, names=tuple(names), only_names=bool(users))


def plan_pruning(state: State, *, tagged_too: bool) -> list[RemoveImage]:
    kept = set(image_users(state))
    if not tagged_too:
        kept.update(digest for name, digest in state.tags.items() if is_tag(name))
    return [
        RemoveImage(digest=digest, names=tuple(names_of(state, digest)))
        for digest in state.images
        if digest not in kept
    ]
