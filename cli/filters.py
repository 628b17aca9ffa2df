"""Docker's `--filter KEY=VALUE`. Values of one key are alternatives, except that every label must match."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import click

from cli.options import Decorator, Parsed
from swarm.errors import InvalidInput

Test = Callable[[Any, str], bool]


class Filter:
    def __init__(self, tests: Mapping[str, Test], given: Iterable[tuple[str, str]]) -> None:
        self._tests = tests
        self.wanted: dict[str, list[str]] = {}
        for key, value in given:
            self.wanted.setdefault(key, []).append(value)

    def __call__(self, row: object) -> bool:
        return all(
            (all if key == "label" else any)(self._tests[key](row, value) for value in values)
            for key, values in self.wanted.items()
        )


def has_label(labels: Mapping[str, str], wanted: str) -> bool:
    key, equals, value = wanted.partition("=")
    return labels.get(key) == value if equals else key in labels


def field_is(field: str) -> Test:
    return lambda row, wanted: getattr(row, field) == wanted


def _has_name(row: Any, wanted: str) -> bool:
    """Any part of it, unless anchored as in ^web$."""
    return wanted in f"^{row.name}$"


COMMON: dict[str, Test] = {
    "id": lambda row, wanted: row.id.startswith(wanted),
    "name": _has_name,
    "label": lambda row, wanted: has_label(row.labels, wanted),
}


def filter_option(tests: Mapping[str, Test]) -> Decorator:
    """Gives the command `matches`, which says whether to show a row."""

    def parse(text: str) -> tuple[str, str]:
        key, equals, value = text.partition("=")
        if key not in tests or not equals:
            raise InvalidInput(f"write KEY=VALUE, where the keys are {', '.join(tests)}")
        return key, value

    return click.option(
        "-f",
        "--filter",
        "matches",
        multiple=True,
        type=Parsed("KEY=VALUE", parse),
        callback=lambda _context, _option, given: Filter(tests, given),
        help=f"Show only what matches: {', '.join(tests)}.",
    )
