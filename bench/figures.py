"""What a benchmark reports: figures on standard output, and progress on standard error."""

import json
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rich.console import Console
from rich.table import Column, Table


class Figure(NamedTuple):
    name: str
    unit: str
    ours: float
    baseline: float | None = None

    @property
    def ratio(self) -> float | None:
        return self.ours / self.baseline if self.baseline else None


def progress(text: str) -> None:
    print(f"bench: {text}", file=sys.stderr, flush=True)


def milliseconds(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return (time.monotonic() - began) * 1000


def medians(name: str, unit: str, ours: Sequence[float], baseline: Sequence[float] = ()) -> Figure:
    """Also shows the samples, since a median hides their spread."""
    for side, samples in (("ours", ours), ("baseline", baseline)):
        if samples:
            progress(f"{name}, {side}: {' '.join(map(_short, samples))} {unit}")
    return Figure(name, unit, statistics.median(ours), statistics.median(baseline) if baseline else None)


def _short(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def print_json(figures: Sequence[Figure]) -> None:
    rows = [
        {"figure": it.name, "unit": it.unit, "ours": it.ours, "baseline": it.baseline, "ratio": it.ratio}
        for it in figures
    ]
    print(json.dumps(rows, indent=2))


def print_table(figures: Sequence[Figure]) -> None:
    numbers = (Column(title, justify="right") for title in ("OURS", "BASELINE", "RATIO"))
    table = Table("FIGURE", "UNIT", *numbers, box=None, pad_edge=False)
    for figure in figures:
        table.add_row(figure.name, figure.unit, *map(_short, (figure.ours, figure.baseline, figure.ratio)))
    Console(highlight=False).print(table)
