"""Gets the image that a command is about to run. The usual case, that it is there, imports nothing more."""

import contextlib

import click

from cli.client import Client, segment
from swarm.errors import IgniteError, NotFound

pull_option = click.option(
    "--pull",
    type=click.Choice(["missing", "always", "never"]),
    default="missing",
    show_default=True,
    help="When to pull the image from its registry.",
)


def ensure_image(client: Client, name: str, pull: str, *, quiet: bool = False) -> None:
    if pull == "never":
        return None
    if pull == "missing":
        with contextlib.suppress(NotFound):
            return client.send("GET", f"/images/{segment(name)}?cached=1")

    from cli.transfers import pull_image

    if pull == "always":
        pull_image(client, name, quiet=quiet)
        return None
    try:
        pull_image(client, name, quiet=quiet, preface=f"Unable to find image {name!r} locally")
    except IgniteError as error:
        raise type(error)(f"no such image: {name[:200]!r}, and {error}") from None
