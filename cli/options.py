"""Joins the parsers of `cli.syntax` to click."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import click

from cli.syntax.quantities import parse_duration
from cli.syntax.variables import parse_label, parse_variable
from swarm.errors import InvalidInput

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# Options end at the image: what follows belongs to the workload's command.
STOP_AT_ARGUMENT = {"allow_interspersed_args": False}


class OutOfRange(InvalidInput):
    """The value can be read, so this is no usage error: the command fails as if the agent had refused it."""


class Parsed(click.ParamType[Any]):
    """A bad value is a usage error, whose exit code cannot be taken for the workload's."""

    def __init__(self, metavar: str, parse: Callable[[str], object], *, is_usage: bool = True) -> None:
        self.name = metavar
        self._is_usage = is_usage
        self._parse = parse

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> object:
        if param is None or (ctx and ctx.resilient_parsing):
            return None  # completion must not read files
        try:
            return self._parse(value)
        except InvalidInput as error:
            flag = next((name for name in param.opts if name.startswith("--")), "argument")
            message = f"invalid {flag} {value[:200]!r}: {error}"
            is_run = ctx is not None and ctx.command.name == "run"
            if is_run or (self._is_usage and not isinstance(error, OutOfRange)):
                raise click.UsageError(message, ctx) from None
            raise InvalidInput(message) from None


DURATION = Parsed("TIME", parse_duration)
# Scripts know `migrate` and `node drain` to exit with 1 on a bad value.
MOVE_TIMEOUT = Parsed("TIME", parse_duration, is_usage=False)


def together(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def flattened(lists: Iterable[Iterable[Any]]) -> tuple[Any, ...]:
    return tuple(chain.from_iterable(lists))


def labels_option(*names: str, help: str = "Set a label.") -> Decorator:
    return click.option(
        *names,
        "labels",
        multiple=True,
        type=Parsed("KEY=VALUE", parse_label),
        callback=lambda _context, _option, pairs: dict(pairs),
        help=help,
    )


def always_so(*names: str, help: str) -> Decorator:
    """A switch of Docker's that asks for what always happens here."""
    return click.option(*names, is_flag=True, expose_value=False, help=f"Always so: {help}")


def only_value(*names: str, value: str, why: str) -> Decorator:
    """A flag of Docker's that has one possible value here."""

    def check(text: str) -> None:
        if text not in (value, f"{value}=true"):
            raise InvalidInput(f"{why}; write {value}, or leave the flag out")

    kind = Parsed(value, check)
    return click.option(*names, type=kind, multiple=True, expose_value=False, help=f"Always so: {why}.")


env_option = click.option(
    "-e",
    "--env",
    multiple=True,
    type=Parsed("NAME=VALUE", parse_variable),
    callback=lambda _context, _option, lists: flattened(lists),
    help="Set an environment variable.",
)
