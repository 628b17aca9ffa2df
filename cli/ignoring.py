"""The rules of a .dockerignore. The last that matches a path, or a directory above it, decides."""

import os
import posixpath
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from swarm.errors import InvalidInput
from swarm.wildcards import name_pattern


class _Rule(NamedTuple):
    is_exception: bool
    parts: Sequence[re.Pattern[str] | None]  # None is **, any number of directories

    def _progress(self, names: Sequence[str]) -> set[int]:
        """How many of its parts the names can have used up. All of them stay so below a match."""
        end, places = len(self.parts), self._skipping({0})
        for name in names:
            if end in places or not places:
                break
            parts = ((place, self.parts[place]) for place in places)
            places = self._skipping(
                {place + 1 if part else place for place, part in parts if not part or part.fullmatch(name)}
            )
        return places

    def _skipping(self, places: set[int]) -> set[int]:
        for place, part in enumerate(self.parts):
            if part is None and place in places:
                places.add(place + 1)
        return places

    def matches(self, names: Sequence[str]) -> bool:
        return len(self.parts) in self._progress(names)

    def may_match_below(self, names: Sequence[str]) -> bool:
        return bool(self._progress(names))


def _parts(pattern: str) -> list[re.Pattern[str] | None]:
    # `a/**` is what lies in a, and `**.log` is `**/*.log`.
    pattern = re.sub(r"(^|/)\*\*(?=[^/])", r"\1**/*", re.sub(r"(^|/)\*\*$", r"\1*", pattern))
    return [None if part == "**" else name_pattern(part) for part in pattern.split("/")]


class Ignored:
    def __init__(self, text: str = "", file_name: str = "") -> None:
        self._rules: list[_Rule] = []
        for number, line in enumerate(text.split("\n"), 1):
            if line.startswith("#") or not (line := line.strip()):
                continue
            pattern = line.removeprefix("!").strip()
            try:
                if not pattern:
                    raise InvalidInput("'!' needs a pattern after it")
                self._rules.append(
                    _Rule(line.startswith("!"), _parts(posixpath.normpath(pattern).lstrip("/")))
                )
            except InvalidInput as error:
                raise InvalidInput(f"{file_name}:{number}: {error}") from None

    def has(self, path: str) -> bool:
        names = path.split("/")
        return next((not rule.is_exception for rule in reversed(self._rules) if rule.matches(names)), False)

    def may_spare_below(self, directory: str) -> bool:
        names = directory.split("/")
        return any(rule.is_exception and rule.may_match_below(names) for rule in self._rules)


def context_names(context: Path, ignored: Ignored) -> Iterator[str]:
    """Follows no symlink. An ignored directory is listed only for the sake of an exception in it."""
    pending: list[tuple[str, list[str]]] = [("", [])]
    while pending:
        prefix, unlisted_parents = pending.pop()
        with os.scandir(context / prefix) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
        for entry in entries:
            name = prefix + entry.name
            if is_kept := not ignored.has(name):
                yield from (*unlisted_parents, name)
                unlisted_parents = []
            if entry.is_dir(follow_symlinks=False) and (is_kept or ignored.may_spare_below(name)):
                pending.append((f"{name}/", [] if is_kept else [*unlisted_parents, name]))
