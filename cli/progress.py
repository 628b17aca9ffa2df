"""Progress on standard error: redrawn in place on a terminal, and one line per change in a pipe."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Mapping

from cli.output import printable

MAX_LINES = 30


class _PlainLines:
    def __init__(self, interval: float) -> None:
        self._interval = interval
        self._printed: dict[str, str] = {}
        self._latest: Mapping[str, str] = {}
        self._next_print = 0.0

    def show(self, lines: Mapping[str, str]) -> None:
        if lines.keys() != self._latest.keys() and self._interval:
            self.flush()  # the last word of the lines that are finished
        self._latest = dict(lines)
        if time.monotonic() >= self._next_print:
            self.flush()

    def flush(self) -> None:
        self._next_print = time.monotonic() + self._interval
        for name, text in self._latest.items():
            if self._printed.get(name) != text:
                self._printed[name] = text
                print(printable(f"{name}: {text}"), file=sys.stderr)


@contextlib.contextmanager
def live_lines(pipe_interval: float = 0) -> Iterator[Callable[[Mapping[str, str]], None]]:
    """Yields a function that shows the present text of each named line."""
    if not sys.stderr.isatty():
        plain = _PlainLines(pipe_interval)
        try:
            yield plain.show
        finally:
            plain.flush()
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
