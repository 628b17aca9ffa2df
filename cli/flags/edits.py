"""Each flag is an edit of a request: of the default one to create, of the present one to update."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import click
import msgspec

from cli.options import Decorator, Parsed, flattened, together
from cli.output import complain

R = TypeVar("R", bound=msgspec.Struct)


class Edit(NamedTuple):
    path: str  # such as policy.update.delay
    change: Callable[[Any], object]
    is_early: bool = False  # as in Docker, removals come before additions, and files before single values


Edits = Mapping[str, Edit | None]


def _changed(record: Any, path: str, change: Callable[[Any], object]) -> Any:
    field, _, rest = path.partition(".")
    old = getattr(record, field)
    return msgspec.structs.replace(record, **{field: _changed(old, rest, change) if rest else change(old)})


def edited(request: R, edits: Edits) -> R:
    for edit in sorted(filter(None, edits.values()), key=lambda edit: not edit.is_early):
        request = _changed(request, edit.path, edit.change)
    return request


def setting(names: str, path: str, kind: Any, help: str, **details: Any) -> Decorator:
    """A flag that replaces one field."""

    def to_edit(_context: click.Context, _option: click.Parameter, value: object) -> Edit | None:
        return None if value is None else Edit(path, lambda _: value)

    return click.option(*names.split(), type=kind, default=None, callback=to_edit, help=help, **details)


def switch(names: str, path: str, help: str) -> Decorator:
    return setting(names, path, bool, help, is_flag=True)


class Items(NamedTuple):
    """A field that repeated flags fill. The items of a dictionary are its pairs."""

    path: str
    metavar: str
    parse: Callable[[str], Iterable[Any]]
    complete: Callable[..., list[str]] | None = None

    def _option(
        self,
        names: str,
        kind: Parsed,
        help: str,
        merge: Callable[[list[Any], Any], list[Any]],
        is_early: bool,
    ) -> Decorator:
        def to_edit(_context: click.Context, _option: click.Parameter, given: tuple[Any, ...]) -> Edit | None:
            def change(old: Any) -> object:
                return type(old)(merge(list(old.items() if isinstance(old, dict) else old), given))

            return Edit(self.path, change, is_early) if given else None

        return click.option(
            *names.split(),
            type=kind,
            multiple=True,
            callback=to_edit,
            help=help,
            shell_complete=self.complete,
        )

    def option(self, names: str, help: str, *, is_early: bool = False) -> Decorator:
        kind = Parsed(self.metavar, self.parse)
        return self._option(names, kind, help, lambda old, given: [*old, *flattened(given)], is_early)

    def add_and_rm(
        self,
        stem: str,
        noun: str,
        identity: Callable[[Any], object],
        rm_metavar: str,
        selector: Callable[[str], Callable[[Any], bool]],
    ) -> Decorator:
        """STEM-add replaces items of the same `identity`. STEM-rm drops those that its value selects."""

        def add(old: list[Any], given: Iterable[Iterable[Any]]) -> list[Any]:
            # An item keeps its place, so that adding what is there already restarts nothing.
            new = {identity(item): item for item in flattened(given)}
            known = set(map(identity, old))
            kept = [new.get(identity(item), item) for item in old]
            return kept + [item for item in flattened(given) if identity(item) not in known]

        def remove(old: list[Any], given: Iterable[tuple[str, Callable[[Any], bool]]]) -> list[Any]:
            for text, selects in given:
                if not any(map(selects, old)):
                    complain(f"warning: {stem}-rm {text!r} matches nothing")
            return [item for item in old if not any(selects(item) for _, selects in given)]

        removal = Parsed(rm_metavar, lambda text: (text, selector(text)))
        return together(
            self._option(
                f"{stem}-add", Parsed(self.metavar, self.parse), f"Add or change {noun}.", add, False
            ),
            self._option(f"{stem}-rm", removal, f"Remove {noun}.", remove, True),
        )
