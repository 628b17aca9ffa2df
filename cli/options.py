"""The flags that `run` and `service create` share, and their parsers."""

import math
import os
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any, TypeVar

import click

from swarm.errors import InvalidInput
from swarm.specs import Port, VmSpec

F = TypeVar("F", bound=Callable[..., Any])

# Options end at the image: what follows belongs to the workload's command.
STOP_AT_ARGUMENT = {"allow_interspersed_args": False}

_DEFAULTS = VmSpec(image="")
_NUMBER = r"([0-9]{1,18}(?:\.[0-9]{1,9})?)"
_MEMORY = re.compile(rf"{_NUMBER} ?(?:([kmgt])(?:i?b)?|(b))?", re.IGNORECASE | re.ASCII)
_BANDWIDTH = re.compile(rf"{_NUMBER} ?([kmgt])?(?:(bit|(?-i:b)ps)|bps|i?b)?(?:/s)?", re.IGNORECASE | re.ASCII)
_DURATION_PART = rf"{_NUMBER}(ms|s|m|h)"
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600}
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


def parse_bandwidth(text: str) -> int:
    """In bytes a second, rounded up, since 0 means no limit. As is customary, Mbps is bits and MBps bytes."""
    match = _BANDWIDTH.fullmatch(text.strip())
    if match is None:
        raise InvalidInput(
            f"invalid --bandwidth {text!r}: write bytes a second, such as 50m, or bits, as 100mbit"
        )
    power = " kmgt".index((match[2] or " ").lower())
    unit: Decimal = Decimal(1000) ** power / 8 if match[3] else Decimal(1024) ** power
    return math.ceil(Decimal(match[1]) * unit)


def parse_duration(flag: str, text: str, bare_unit: str) -> float:
    """In seconds, from Docker's form: 300ms, 1m30s. A bare number is in `bare_unit`."""
    text = text.strip()
    whole = text + bare_unit if re.fullmatch(_NUMBER, text) else text
    if not re.fullmatch(f"(?:{_DURATION_PART}){{1,4}}", whole):
        raise InvalidInput(f"invalid {flag} {text!r}: write a time such as 300ms, 90s or 1m30s")
    return sum(float(number) * _SECONDS[unit] for number, unit in re.findall(_DURATION_PART, whole))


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


def _parsed_by(parse: Callable[[Any], object]) -> Callable[[click.Context, click.Parameter, Any], object]:
    """A bad value is a usage error, whose exit code cannot be taken for the workload's."""

    def callback(context: click.Context, _option: click.Parameter, value: Any) -> object:
        try:
            return parse(value)
        except InvalidInput as error:
            raise click.UsageError(str(error), context) from None

    return callback


env_option = click.option(
    "-e",
    "--env",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_parsed_by(parse_env),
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
        callback=_parsed_by(parse_memory),
        help="Memory, such as 256m or 2g.",
    ),
    env_option,
    click.option(
        "-p",
        "--publish",
        "ports",
        multiple=True,
        metavar="PUBLISHED:TARGET",
        callback=_parsed_by(lambda texts: tuple(map(parse_port, texts))),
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
