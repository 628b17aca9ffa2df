"""The flags that say which project is meant."""

import functools
from collections.abc import Callable
from typing import Any

import click

from cli.compose.project import Selection
from cli.options import Decorator, together

dry_run_option = click.option("--dry-run", is_flag=True, help="Show what would change, and change nothing.")
quiet_option = click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
name_option = click.option(
    "-p", "--project-name", "name", default="", metavar="NAME", help="By default the directory's name."
)


def selection_options(*file_flags: str) -> Decorator:
    """They reach the command as `selection`, with the `name` that each command takes in its own way."""
    options = together(
        click.option(
            *file_flags,
            "files",
            multiple=True,
            type=click.Path(allow_dash=True, readable=False),
            metavar="FILE",
            help="A Compose file, or - for standard input. A later one changes the earlier ones.",
        ),
        click.option("--env-file", "env_files", multiple=True, metavar="FILE", help="In place of .env."),
        click.option("--profile", "profiles", multiple=True, metavar="NAME", help="Turn a profile on."),
        click.option(
            "--project-directory",
            "directory",
            default="",
            metavar="DIR",
            help="Where relative paths start; by default at the first file.",
        ),
    )

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def with_selection(**given: Any) -> Any:
            own = {field: given.pop(field) for field in Selection.__dataclass_fields__}
            return command(selection=Selection(**own), **given)

        return options(with_selection)

    return decorate
