"""The flags that `run` and `service create` share, and their parsers."""

import os
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any, TypeVar

import click

from swarm.errors import InvalidInput
from swarm.records import Port, VmSpec

F = TypeVar("F", bound=Callable[..., Any])

# Options end at the image: what follows belongs to the workload's command.
STOP_AT_ARGUMENT = {"allow_interspersed_args": False}

_DEFAULTS = VmSpec(image="")
_MEMORY = re.compile(r"([0-9]{1,18}(?:\.[0-9]{1,9})?) ?(?:([kmgt])(?:i?b)?|(b))?", re.IGNORECASE | re.ASCII)
# Docker reads a bare number as bytes and refuses less than this, which leaves smaller ones free to mean MiB.
_FEWEST_BYTES = 6 << 20
_PORT = re.compile(r"([0-9]{1,5}):([0-9]{1,5})(?:/tcp)?", re.IGNORECASE)


def parse_memory(text: str) -> int:
    """In MiB, rounded up."""
    match = _MEMORY.fullmatch(text.strip())
    if match is None:
        raise InvalidInput(f"invalid --memory {text!r}: write a size such as 512m or 2g")
    number, unit = Decimal(match[1]), (match[2] or match[3] or "").lower()
    if not unit:
        unit = "m" if number < _FEWEST_BYTES else "b"
    return -(-int(number * 1024 ** "bkmgt".index(unit)) // (1 << 20))


def parse_port(text: str) -> Port:
    match = _PORT.fullmatch(text.strip())
    if match is None:
        raise InvalidInput(
            f"invalid --publish {text!r}: write PUBLISHED:TARGET for a TCP port, such as 8080:80"
        )
    return Port(published=int(match[1]), target=int(match[2]))


def parse_env(entries: Iterable[str]) -> tuple[str, ...]:
    """As in Docker, a bare NAME passes on this shell's value, if it has one."""
    return tuple(
        entry if "=" in entry else f"{entry}={os.environ[entry]}"
        for entry in entries
        if "=" in entry or entry in os.environ
    )


env_option = click.option(
    "-e",
    "--env",
    multiple=True,
    metavar="NAME=VALUE",
    callback=lambda _context, _option, entries: parse_env(entries),
    help="Set an environment variable.",
)

_WORKLOAD_OPTIONS = (
    click.option("--name", default="", help="Its name, also in the guests' DNS."),
    click.option(
        "--vcpu", "vcpus", type=int, default=_DEFAULTS.vcpus, show_default=True, help="Virtual CPUs."
    ),
    click.option(
        "-m",
        "--memory",
        "memory_mib",
        default=f"{_DEFAULTS.memory_mib}m",
        show_default=True,
        metavar="SIZE",
        callback=lambda _context, _option, text: parse_memory(text),
        help="Memory, such as 256m or 2g.",
    ),
    env_option,
    click.option(
        "-p",
        "--publish",
        "ports",
        multiple=True,
        metavar="PUBLISHED:TARGET",
        callback=lambda _context, _option, texts: tuple(map(parse_port, texts)),
        help="Publish a TCP port on every node.",
    ),
    click.argument("image"),
    click.argument("command", nargs=-1, type=click.UNPROCESSED),
)


def workload_options(command: F) -> F:
    """Their names are the fields of `WorkloadRequest`."""
    for option in reversed(_WORKLOAD_OPTIONS):
        command = option(command)
    return command
