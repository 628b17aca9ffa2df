from pathlib import Path

import click

from cli.client import agent
from cli.output import age, json_option, print_listing, quiet_option, short_id, size
from cli.streams import upload
from swarm.api.images import ImageView


@click.command()
@quiet_option
@json_option
def images(quiet: bool, as_json: bool) -> None:
    """List the swarm's images."""
    print_listing(
        agent().get("/images", list[ImageView]),
        as_json,
        quiet,
        {
            "REPOSITORY": lambda image: image.repository or "<none>",
            "TAG": lambda image: image.tag or "<none>",
            "ID": lambda image: short_id(image.id),
            "CREATED": lambda image: age(image.created),
            "SIZE": lambda image: size(image.size),
        },
    )


@click.command()
@click.option("-i", "--input", "path", type=Path, metavar="FILE", help="Read this, and not standard input.")
def load(path: Path | None) -> None:
    """Load images from a `docker save` or OCI archive. Other nodes fetch them from this one."""
    with upload(path) as parts, agent().request("POST", "/images/load", parts, timeout=None) as response:
        for image in response.json(list[ImageView]):
            print(f"Loaded image: {image.name}" if image.name else f"Loaded image ID: {image.id}")
