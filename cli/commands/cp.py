import os
import sys
from urllib.parse import urlencode

import click

from cli.client import agent, segment
from cli.options import always_so
from cli.packing import in_large_parts, pack, repack
from cli.streams import copy_output, frames
from cli.unpacking import unpack
from swarm.api.streams import archive_name
from swarm.errors import InvalidInput, NotFound


def _split(argument: str) -> tuple[str | None, str]:
    """As in Docker, a local path with a colon in it must start with a slash or a dot."""
    vm, colon, path = argument.partition(":")
    return (vm, path) if colon and not argument.startswith(("/", ".")) else (None, argument)


def _route(vm: str, path: str, **flags: bool) -> str:
    return f"/vms/{segment(vm)}/archive?{urlencode({'path': os.fsencode(path), **flags})}"


def _name_of(path: str) -> str:
    return os.fsdecode(archive_name(os.fsencode(path)))


def _copy_out(vm: str, path: str, destination: str, keep_owners: bool, follow_link: bool) -> None:
    with agent().request("GET", _route(vm, path, follow_link=follow_link), timeout=None) as response:
        if destination == "-":
            copy_output(response)
        else:
            parts = (data for _, data in frames(response))
            unpack(parts, _name_of(path), destination, keep_owners=keep_owners)


def _copy_in(source: str, vm: str, path: str, keep_owners: bool, follow_link: bool) -> None:
    if source == "-":
        if sys.stdin.isatty():
            raise InvalidInput("- stands for a tar on standard input; pipe one in")
        tar = repack(sys.stdin.buffer)
    else:
        real = os.path.realpath(source) if follow_link else source
        if not os.path.lexists(real):
            raise NotFound(f"there is no file or directory {source}; check its name")
        tar = pack(real, _name_of(source))
    route = _route(vm, path, keep_owners=keep_owners or source == "-", one_item=source != "-")
    agent().send("PUT", route, in_large_parts(tar), timeout=None)


@click.command()
@click.option("-a", "--archive", "keep_owners", is_flag=True, help="Keep owners, and setuid and setgid bits.")
@click.option(
    "-L", "--follow-link", is_flag=True, help="If SOURCE is a symbolic link, copy what it points to."
)
@always_so("-q", "--quiet", help="no progress is shown.")
@click.argument("source")
@click.argument("destination")
def cp(source: str, destination: str, keep_owners: bool, follow_link: bool) -> None:
    """Copy files between this machine and a VM, running or stopped.

    One side is VM:PATH. The other is a local path, or - for a tar on standard input or output.
    DIRECTORY/. stands for the directory's content.

    \b
    ign cp web.1:/etc/nginx/nginx.conf .
    ign cp ./site/. web.1:/usr/share/nginx/html
    ign cp db:/var/log - | tar -t
    """
    (from_vm, from_path), (to_vm, to_path) = _split(source), _split(destination)
    if not from_path or not to_path:
        raise click.UsageError("a path is empty; write VM:/ for a VM's root, and . for this directory")
    if from_vm is not None and to_vm is None:
        _copy_out(from_vm, from_path, to_path, keep_owners, follow_link)
    elif from_vm is None and to_vm is not None:
        _copy_in(from_path, to_vm, to_path, keep_owners, follow_link)
    else:
        raise click.UsageError("exactly one of SOURCE and DESTINATION must be of the form VM:PATH")
