from swarm.commands.base import Command
from swarm.images import Image
from swarm.records import StoredImage
from swarm.state import State


class AddImage(Command, frozen=True, kw_only=True):
    """A name that another image had moves to this one; VMs keep the digest that they pinned."""

    image: Image
    names: tuple[str, ...]
    origin: str

    def apply(self, state: State, now: float) -> None:
        state.images[self.image.digest] = StoredImage(image=self.image, origin=self.origin, loaded=now)
        for name in self.names:
            state.tags[name] = self.image.digest


ImageCommand = AddImage
