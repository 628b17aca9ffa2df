import sys
from pathlib import Path
from typing import Any

import click

from cli.building import build_image, read_text
from cli.client import agent
from cli.groups import Group
from cli.options import Parsed
from cli.output import json_option, print_json, size
from cli.syntax.quantities import parse_capacity, parse_count
from cli.syntax.variables import parse_label, parse_variable
from swarm.api.builds import BuildMachine, PrunedCache
from swarm.api.images import PLATFORM

_DEFAULT = BuildMachine()
_SIZE = Parsed("SIZE", parse_capacity)


@click.command()
@click.option("-t", "--tag", "tags", multiple=True, metavar="NAME[:TAG]", help="Name the image.")
@click.option("-f", "--file", metavar="FILE", help="By default the context's Ignitefile or Dockerfile.")
@click.option(
    "--build-arg", "arguments", multiple=True, type=Parsed("NAME=VALUE", parse_variable), help="Set an ARG."
)
@click.option("--target", default="", metavar="STAGE", help="Build this stage, and not the last.")
@click.option("--label", "labels", multiple=True, type=Parsed("KEY=VALUE", parse_label), help="Set a label.")
@click.option("--no-cache", is_flag=True, help="Do every step again.")
@click.option("--pull", is_flag=True, help="Pull the base images even if the swarm has them.")
@click.option("--platform", type=click.Choice([PLATFORM]), expose_value=False, help="The only one there is.")
@click.option("-q", "--quiet", is_flag=True, help="Print only the image's id.")
@click.option("--vcpu", type=Parsed("N", parse_count), help=f"For each RUN; by default {_DEFAULT.vcpus}.")
@click.option("-m", "--memory", type=_SIZE, help=f"For each RUN; by default {_DEFAULT.memory_mib}m.")
@click.option("--disk-size", type=_SIZE, help=f"What a RUN may write; by default {_DEFAULT.disk_mib >> 10}g.")
@click.argument("context", type=click.Path(path_type=Path))
def build(
    file: str | None,
    arguments: tuple[list[str], ...],
    labels: tuple[tuple[str, str], ...],
    vcpu: int | None,
    memory: int | None,
    disk_size: int | None,
    **request: Any,
) -> None:
    """Build an image from an Ignitefile or a Dockerfile. Each RUN gets a VM.

    Progress goes to standard error, and the image's id to standard output.

    \b
    ign build -t app:1.4 .
    ign build -t app:test --target test --build-arg VERSION=1.4 -f docker/Dockerfile .
    """
    sizes = {"vcpus": vcpu, "memory_mib": memory, "disk_mib": disk_size}
    entries = (entry.partition("=") for given in arguments for entry in given)
    image_id = build_image(
        agent(),
        dockerfile=Path(file) if file and file != "-" else None,
        inline=read_text(sys.stdin.buffer, "standard input") if file == "-" else None,
        build_args={name: value for name, _, value in entries},
        labels=dict(labels),
        machine=BuildMachine(**{name: value for name, value in sizes.items() if value is not None}),
        **request,
    )
    print(image_id)


@click.group(cls=Group)
def builder() -> None:
    """Manage builds."""


@builder.command()
@click.option("-f", "--force", is_flag=True, expose_value=False, help="Always so: it does not ask.")
@click.option("-a", "--all", is_flag=True, expose_value=False, help="Always so: it keeps nothing.")
@json_option
def prune(as_json: bool) -> None:
    """Empty this node's build cache. Images keep their own layers.

    \b
    ign builder prune
    """
    with agent().request("POST", "/builds/prune") as response:
        pruned = response.json(PrunedCache)
    if as_json:
        print_json(pruned)
    else:
        print(f"Total reclaimed space: {size(pruned.size)}")


builder.add_command(build)
