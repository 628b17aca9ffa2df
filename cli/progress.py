"""Progress on standard error: redrawn in place on a terminal, and one line per change in a pipe."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping

from cli.output import printable

MAX_LINES = 30


@contextlib.contextmanager
def live_lines() -> Iterator[Callable[[Mapping[str, str]], None]]:
    """Yields a function that shows the present text of each named line."""
    if not sys.stderr.isatty():
        printed: dict[str, str] = {}

        def print_changes(lines: Mapping[str, str]) -> None:
            for name, text in lines.items():
                if printed.get(name) != text:
                    printed[name] = text
                    print(printable(f"{name}: {text}"), file=sys.stderr)

        yield print_changes
        return

    from rich.console import Console
    from rich.live import Live
    from rich.table import Table
    from rich.text import Text

    with Live(console=Console(stderr=True), auto_refresh=False, redirect_stdout=False) as live:

        def redraw(lines: Mapping[str, str]) -> None:
            table = Table.grid(padding=(0, 2))
            for name, text in list(lines.items())[-MAX_LINES:]:
                table.add_row(Text(printable(name), "bold"), Text(printable(text)))
            live.update(table, refresh=True)

        yield redraw
