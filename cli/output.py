"""Tables, JSON and messages. On a terminal rich draws them; in a pipe they are plain and never cut."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import TypeVar

import click
import msgspec

from swarm.errors import IgniteError, NotFound
from swarm.specs import Port

R = TypeVar("R")

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
quiet_option = click.option("-q", "--quiet", is_flag=True, help="Print only ids.")

_WHOLE_IDS = "ign.whole_ids"


def listing_options(command: Callable[..., None]) -> Callable[..., None]:
    """--quiet, --json, and --no-trunc, which `shown_id` obeys."""
    no_trunc = click.option(
        "--no-trunc",
        is_flag=True,
        expose_value=False,
        callback=lambda context, _option, given: context.meta.update({_WHOLE_IDS: given}),
        help="Print whole ids.",
    )
    return quiet_option(no_trunc(json_option(command)))


_STYLES = {
    **dict.fromkeys(("running", "ready", "ok", "available"), "green"),
    **dict.fromkeys(
        ("pending", "starting", "stopping", "restarting", "paused", "hibernated", "warning"), "yellow"
    ),
    **dict.fromkeys(("down", "failed", "lost", "unreachable"), "red"),
    "leader": "bold",
}
_STYLED_COLUMNS = ("STATE", "STATUS", "ROLE")


def printable(text: str) -> str:
    """Names and reasons may come from an image or a guest, and must not steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def complain(message: str) -> None:
    print(f"ign: {printable(message)}", file=sys.stderr)


def print_json(content: object) -> None:
    print(msgspec.json.format(msgspec.json.encode(content), indent=2).decode())


def print_table(rows: Iterable[R], columns: Mapping[str, Callable[[R], object]]) -> None:
    cells = [
        [printable("" if (value := cell(row)) is None else str(value)) for cell in columns.values()]
        for row in rows
    ]
    (_draw_table if sys.stdout.isatty() else _print_plain_table)(list(columns), cells)


def print_listing(
    rows: Sequence[R], as_json: bool, quiet: bool, columns: Mapping[str, Callable[[R], object]]
) -> None:
    if as_json:
        print_json(rows)
    elif quiet:
        for identifier in dict.fromkeys(map(columns.get("ID") or columns["NAME"], rows)):
            print(identifier)
    else:
        print_table(rows, columns)


def _print_plain_table(headings: list[str], cells: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(headings, *cells, strict=True)]
    for line in (headings, *cells):
        print("   ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def _draw_table(headings: list[str], cells: list[list[str]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for line in cells:
        table.add_row(
            *(
                Text(cell, _STYLES.get(cell.partition(" ")[0], "") if heading in _STYLED_COLUMNS else "")
                for heading, cell in zip(headings, line, strict=True)
            )
        )
    Console().print(table)


def for_each(
    names: Sequence[str], act: Callable[[str], None], *, echo: bool = True, missing_ok: bool = False
) -> None:
    """As Docker does: goes on after a failure, prints each name that worked, and fails at the end."""
    failed = False
    for name in names:
        try:
            act(name)
            if echo:
                print(printable(name), flush=True)
        except IgniteError as error:
            if not (missing_ok and isinstance(error, NotFound)):
                complain(str(error))
                failed = True
    if failed:
        raise click.exceptions.Exit(1)


def short_id(identifier: str) -> str:
    return identifier.removeprefix("sha256:")[:12]


def shown_id(identifier: str) -> str:
    return identifier if click.get_current_context().meta.get(_WHOLE_IDS) else short_id(identifier)


def size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.0f} {unit}" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"


def age(timestamp: str | None) -> str:
    if timestamp is None:
        return ""
    seconds = max(0, (datetime.now(UTC) - datetime.fromisoformat(timestamp)).total_seconds())
    for unit, length in (("year", 365 * 86400), ("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}s ago"
    return f"{seconds:.0f} second{'s' * (round(seconds) != 1)} ago"


def port_list(ports: Iterable[Port]) -> str:
    """Ports that follow one another are shown as a range."""
    runs: list[tuple[Port, int]] = []
    for port in sorted(ports, key=lambda port: (port.protocol, port.mode, port.published)):
        if runs and port == _shifted(*runs[-1]):
            runs[-1] = runs[-1][0], runs[-1][1] + 1
        else:
            runs.append((port, 1))
    return ", ".join(
        f"{'host' if port.mode == 'host' else '*'}:{_span(port.published, count)}"
        f"->{_span(port.target, count)}/{port.protocol}"
        for port, count in runs
    )


def _shifted(port: Port, distance: int) -> Port:
    return msgspec.structs.replace(port, published=port.published + distance, target=port.target + distance)


def _span(first: int, count: int) -> str:
    return str(first) if count == 1 else f"{first}-{first + count - 1}"
