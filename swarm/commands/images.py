from msgspec.structs import replace

from swarm.commands.base import Command
from swarm.errors import Conflict, NotFound
from swarm.images import Image, Signature
from swarm.records import StoredImage
from swarm.specs import VmSpec
from swarm.state import State


class AddImage(Command, frozen=True, kw_only=True):
    """A name that another image had moves to this one; VMs keep the digest that they pinned."""

    image: Image
    names: tuple[str, ...]
    origin: str

    def apply(self, state: State, now: float) -> None:
        known = state.images.get(self.image.digest)
        image = self.image
        if known:
            image = replace(image, signatures=known.image.signatures).signed(image.signatures)
        state.images[image.digest] = StoredImage(image=image, origin=self.origin, loaded=now)
        for name in self.names:
            state.tags[name] = self.image.digest


class TagImage(Command, frozen=True, kw_only=True):
    digest: str
    names: tuple[str, ...]

    def apply(self, state: State, now: float) -> None:
        existing_image(state, self.digest)
        for name in self.names:
            state.tags[name] = self.digest


class SignImage(Command, frozen=True, kw_only=True):
    """If the image has no room for another signature, its last gives way."""

    digest: str
    signature: Signature

    def apply(self, state: State, now: float) -> None:
        stored = existing_image(state, self.digest)
        image = replace(stored.image, signatures=(self.signature,)).signed(stored.image.signatures)
        state.images[self.digest] = replace(stored, image=image)


class RemoveImage(Command, frozen=True, kw_only=True):
    """Takes these names off the image and, unless `only_names`, drops it. Each node then frees its blobs."""

    digest: str
    names: tuple[str, ...]
    only_names: bool = False

    def apply(self, state: State, now: float) -> None:
        existing_image(state, self.digest)
        present = names_of(state, self.digest)
        if not self.only_names:
            if users := image_users(state).get(self.digest):
                raise Conflict(f"the image is used by {users[0]}; remove that first")
            if new := [name for name in present if name not in self.names]:
                raise Conflict(f"the image has just been named {new[0]}; try again")
            del state.images[self.digest]
        for name in present:
            if name in self.names:
                del state.tags[name]


def existing_image(state: State, digest: str) -> StoredImage:
    if digest not in state.images:
        raise NotFound("the image has just been removed; `ign images` lists the others")
    return state.images[digest]


def names_of(state: State, digest: str) -> list[str]:
    return sorted(name for name, named in state.tags.items() if named == digest)


def images_of(spec: VmSpec) -> set[str]:
    """The digests of its image, and of the one that holds its kernel."""
    return {spec.image_digest, spec.kernel_digest} - {""}


def image_users(state: State) -> dict[str, list[str]]:
    """By the image's digest, in words. A VM that has ended counts, since it can be started again."""
    users: dict[str, list[str]] = {}
    for service in state.services.values():
        present = images_of(service.spec)
        for digest in present:
            users.setdefault(digest, []).append(f"service {service.name}")
        for digest in images_of(service.previous.spec) - present if service.previous else ():
            users.setdefault(digest, []).append(f"service {service.name}, for a rollback")
    for vm in state.vms.values():
        for digest in images_of(vm.spec):
            users.setdefault(digest, []).append(f"VM {vm.name}")
    for snapshot in state.snapshots.values():
        for digest in images_of(snapshot.spec):
            users.setdefault(digest, []).append(f"snapshot {snapshot.name}")
    return users


ImageCommand = AddImage | TagImage | SignImage | RemoveImage
