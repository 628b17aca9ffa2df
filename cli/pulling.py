"""Gets the image that a command is about to run. The usual case, that it is there, imports nothing more."""

import contextlib

import click
import msgspec

from cli.client import Client, segment
from cli.output import complain
from swarm.errors import IgniteError, NotFound
from swarm.image_defaults import LABELS

pull_option = click.option(
    "--pull",
    type=click.Choice(["missing", "always", "never"]),
    default="missing",
    show_default=True,
    help="When to pull the image from its registry.",
)


class _Settings(msgspec.Struct):
    labels: dict[str, str] = {}


class _Details(msgspec.Struct):
    config: _Settings = msgspec.field(default_factory=_Settings)


def ensure_image(client: Client, name: str, pull: str, *, quiet: bool = False) -> None:
    """With the kernel that it asks for, whose absence is only a warning: the user may have named another."""
    if pull == "never":
        return
    if kernel := obtain_image(client, name, pull, quiet=quiet).get(LABELS["kernel"]):
        try:
            obtain_image(client, kernel, "missing", quiet=quiet)
        except IgniteError as error:
            complain(f"warning: cannot get the kernel that {name} asks for: {error}")


def obtain_image(client: Client, name: str, pull: str, *, quiet: bool) -> dict[str, str]:
    """Returns its labels."""
    path = f"/images/{segment(name)}?cached=1"
    if pull == "missing":
        with contextlib.suppress(NotFound):
            return client.get(path, _Details).config.labels

    from cli.transfers import pull_image

    if pull == "always":
        pull_image(client, name, quiet=quiet)
    else:
        try:
            pull_image(client, name, quiet=quiet, preface=f"Unable to find image {name!r} locally")
        except IgniteError as error:
            raise type(error)(f"no such image: {name[:200]!r}, and {error}") from None
    return client.get(path, _Details).config.labels
