import sys
from pathlib import Path
from typing import Any

import click

from cli.client import agent, segment
from cli.commands.inspect import print_records
from cli.commands.registry import pull, push
from cli.completion import complete_images, complete_vms
from cli.groups import Group
from cli.local_files import download, upload
from cli.output import age, for_each, json_option, print_json, print_listing, quiet_option, short_id, size
from swarm.api.images import (
    CommitRequest,
    ImageView,
    PruneImagesRequest,
    RemovedImages,
    SaveRequest,
    TagRequest,
)
from swarm.errors import InvalidInput
from swarm.references import is_digest

_images_argument = click.argument(
    "names", nargs=-1, required=True, metavar="IMAGE...", shell_complete=complete_images
)


@click.command()
@quiet_option
@json_option
def images(quiet: bool, as_json: bool) -> None:
    """List the swarm's images.

    \b
    ign images
    """
    print_listing(
        agent().get("/images", list[ImageView]),
        as_json,
        quiet,
        {
            "REPOSITORY": lambda image: image.repository or "<none>",
            "TAG": lambda image: image.tag if image.tag and not is_digest(image.tag) else "<none>",
            "ID": lambda image: short_id(image.id),
            "CREATED": lambda image: age(image.created),
            "SIZE": lambda image: size(image.size),
        },
    )


@click.command()
@click.option("-i", "--input", "path", type=Path, metavar="FILE", help="Read this, and not standard input.")
def load(path: Path | None) -> None:
    """Load images from a `docker save` or OCI archive. Other nodes fetch them from this one.

    \b
    docker save app:1.4 | ign load
    """
    with upload(path) as parts, agent().request("POST", "/images/load", parts, timeout=None) as response:
        for image in response.json(list[ImageView]):
            print(f"Loaded image: {image.name}" if image.name else f"Loaded image ID: {image.id}")


@click.command()
@click.option(
    "-o", "--output", "path", type=Path, metavar="FILE", help="Write this, and not standard output."
)
@_images_argument
def save(path: Path | None, names: tuple[str, ...]) -> None:
    """Write images as an archive that `ign load`, Docker and OCI tools read.

    \b
    ign save -o app.tar app:1.4
    """
    if path is None and sys.stdout.isatty():
        raise InvalidInput("an archive is not for the terminal; use -o FILE")
    with agent().request("POST", "/images/save", SaveRequest(images=names), timeout=None) as response:
        download(response, path)


@click.command()
@click.argument("source", shell_complete=complete_images)
@click.argument("target")
def tag(source: str, target: str) -> None:
    """Give an image one more name.

    \b
    ign tag app registry.example.com/team/app:1.4
    """
    agent().send("POST", "/images/tag", TagRequest(image=source, name=target))


def _print_removed(removed: RemovedImages) -> None:
    for name in removed.untagged:
        print(f"Untagged: {name}")
    for image_id in removed.deleted:
        print(f"Deleted: {image_id}")


@click.command()
@click.option("-f", "--force", is_flag=True, help="Remove all names for an id, and those of an image in use.")
@_images_argument
def rmi(force: bool, names: tuple[str, ...]) -> None:
    """Remove a name, and with its last name the image, from every node.

    \b
    ign rmi app:1.3
    """
    client = agent()

    def remove(name: str) -> None:
        with client.request("DELETE", f"/images/{segment(name)}?force={force:d}") as response:
            _print_removed(response.json(RemovedImages))

    for_each(names, remove, echo=False, missing_ok=force)


@click.command()
@click.option("-m", "--message", default="", help="A note for the image's history.")
@click.option("-a", "--author", default="", help="Who made the image.")
@click.option(
    "-c", "--change", "changes", multiple=True, help="Apply a Dockerfile instruction, such as CMD or ENV."
)
@click.option("-p", "--pause/--no-pause", default=True, help="Pause the workload meanwhile [default: pause].")
@click.argument("vm", shell_complete=complete_vms)
@click.argument("name", default="")
def commit(vm: str, **request: Any) -> None:
    """Make an image from a VM's files, without its volumes.

    \b
    ign commit -m "with curl" -c 'CMD ["nginx"]' web web:patched
    """
    print(agent().post(f"/vms/{segment(vm)}/commit", CommitRequest(**request), ImageView, timeout=None).id)


@click.group(cls=Group, modules={"build": "build"})
def image() -> None:
    """Manage images."""


@image.command("inspect")
@json_option
@_images_argument
def inspect_images(as_json: bool, names: tuple[str, ...]) -> None:
    """Show images in full, always as a JSON array.

    \b
    ign image inspect app:1.4
    """
    print_records(names, ["image"])


@image.command()
@click.option("-a", "--all", "everything", is_flag=True, help="Remove those with a tag too.")
@click.option("-f", "--force", is_flag=True, help="Do not ask.")
@json_option
def prune(everything: bool, force: bool, as_json: bool) -> None:
    """Remove the images that have no tag, and that no VM or service uses.

    \b
    ign image prune --all --force
    """
    which = "all unused images" if everything else "all unused images without a tag"
    if not force:
        if not sys.stdin.isatty():
            raise InvalidInput(f"this removes {which} from the swarm; confirm it with --force")
        if not click.confirm(f"Remove {which} from the swarm?", err=True):
            return
    removed = agent().post("/images/prune", PruneImagesRequest(all=everything), RemovedImages, timeout=None)
    if as_json:
        print_json(removed)
        return
    _print_removed(removed)
    print(f"Total reclaimed space: {size(removed.size)}")


image.add_command(images, "ls")
image.add_command(rmi, "rm")
for _command in (load, pull, push, save, tag):
    image.add_command(_command)
