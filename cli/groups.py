"""Groups of commands that read a command line as Docker does."""

import importlib
from collections.abc import Mapping
from typing import Any

import click

from cli.syntax.fields import parse_truth
from swarm.errors import InvalidInput

_ALIASES = {"list": "ls", "remove": "rm"}


class Group(click.Group):
    """`modules` says where in `cli.commands` to find the commands that are imported only when used."""

    def __init__(self, *args: Any, modules: Mapping[str, str] = {}, **details: Any) -> None:
        super().__init__(*args, **details)
        self._modules = modules

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted([*self.commands, *self._modules])

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = _ALIASES.get(cmd_name, cmd_name)
        if name not in self._modules:
            return self.commands.get(name)
        module = importlib.import_module(f"cli.commands.{self._modules[name]}")
        return next(c for c in vars(module).values() if isinstance(c, click.Command) and c.name == name)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        _, command, rest = super().resolve_command(ctx, args)
        if command is None:
            return None, None, rest
        is_final = not isinstance(command, click.Group) and not ctx.resilient_parsing
        return command.name, command, _in_clicks_spelling(command, rest) if is_final else rest


def _in_clicks_spelling(command: click.Command, args: list[str]) -> list[str]:
    """Docker also takes --detach=false and -m=1g, which click would refuse or misread."""
    options = {
        name: option
        for option in command.params
        if isinstance(option, click.Option)
        for name in (*option.opts, *option.secondary_opts)
    }
    stops_at_argument = not command.context_settings.get("allow_interspersed_args", True)
    words = iter(args)
    result: list[str] = []
    for word in words:
        if word == "--" or (stops_at_argument and not word.startswith("-")):
            return [*result, word, *words]
        if word == "-h" and "--hostname" in options and word != args[-1]:
            raise click.UsageError("-h asks for help here; to name the guest, use --hostname")
        name, equals, value = word.partition("=")
        if equals and name in options:
            result += _switched(options[name], name, value) if options[name].is_flag else [name, value]
            continue
        result.append(word)
        if _wants_next_word(word, options):
            result += [following] if (following := next(words, None)) is not None else []
    return result


def _switched(option: click.Option, name: str, value: str) -> list[str]:
    try:
        if parse_truth(value):
            return [name]
    except InvalidInput as error:
        raise click.UsageError(f"invalid {name}: {error}") from None
    return (option.secondary_opts if name in option.opts else option.opts)[:1]


def _wants_next_word(word: str, options: Mapping[str, click.Option]) -> bool:
    is_cluster = word.startswith("-") and not word.startswith("--")
    *switches, last = [f"-{letter}" for letter in word[1:]] or [word] if is_cluster else [word]
    are_switches = all(name in options and options[name].is_flag for name in switches)
    return are_switches and last in options and not options[last].is_flag
