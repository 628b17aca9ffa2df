"""Reads files into one tree: each with its variables, its includes and its `extends`, then all merged."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from cli.compose.documents import parse_documents
from cli.compose.dotenv import parse_dotenv
from cli.compose.files import read_text, resolve, shown
from cli.compose.interpolation import interpolated
from cli.compose.long_form import LongForm, as_mapping, listed
from cli.compose.merging import merged, settled
from cli.compose.tree import MAX_VALUES, RESET, Node, Reading
from swarm.errors import InvalidInput

MAX_FILES = 200
MAX_CHAIN = 32
PARTS = ("services", "networks", "volumes", "secrets", "configs")


class Sources:
    """Each file is parsed once, since it may be a pipe."""

    def __init__(self) -> None:
        self.reading = Reading()
        self._documents: dict[Path, list[Node]] = {}
        self._texts: dict[Path, str] = {}

    def text(self, path: Path, named_by: Node | None = None) -> str:
        if path not in self._texts:
            with contextlib.nullcontext() if named_by is None else named_by.blamed():
                if len(self._texts) >= MAX_FILES:
                    raise InvalidInput(f"a project has at most {MAX_FILES} files; merge some")
                self._texts[path] = read_text(path)
        return self._texts[path]

    def documents(self, path: Path, named_by: Node | None = None) -> list[Node]:
        if path not in self._documents:
            found = parse_documents(self.text(path, named_by), shown(path))
            self._documents[path] = [each for each in found if each] or [Node({}, shown(path), 1)]
        return self._documents[path]

    def variables(self, outer: Mapping[str, str], directory: Path, files: Sequence[Path]) -> dict[str, str]:
        """`outer`, over those of the files, or else of the directory's .env."""
        found: dict[str, str] = {}
        for path in files or filter(Path.is_file, [directory / ".env"]):
            found = parse_dotenv(self.text(path), shown(path), outer, self.reading, found)
        return {**found, **outer}


class Loader:
    """For one project, or for one that it includes. `includers` are the files that led to it."""

    def __init__(
        self,
        sources: Sources,
        directory: Path,
        variables: Mapping[str, str],
        includers: tuple[Path, ...] = (),
    ) -> None:
        self._sources = sources
        self._directory = directory
        self._variables = variables
        self._includers = includers
        self._extended_files: dict[Path, Node] = {}

    def load(self, paths: Sequence[Path], named_by: Node | None = None) -> Node:
        root = Node(None, "", 0)
        for path in paths:
            for document in self._sources.documents(path, named_by):
                file = self._with_includes(self._long_form(document, self._directory), path)
                services = {name: self._extended(file, name, ()) for name in file["services"].fields}
                root = merged(root, file.updated(services=file["services"].holding(services)))
        return self._with_defaults(settled(root, self._sources.reading))

    def _long_form(self, document: Node, directory: Path) -> Node:
        reading = self._sources.reading
        return LongForm(directory, reading).of_file(interpolated(document, self._variables, reading))

    def _with_defaults(self, root: Node) -> Node:
        """Only once all is merged is it known that no file gives a build its context."""
        services = dict(root["services"].fields)
        for name, service in services.items():
            if (build := service["build"]) and not build["context"]:
                services[name] = service.updated(build=build.updated(context=self._directory))
        return root.updated(services=root["services"].holding(services))

    def _extended(self, file: Node, name: str, chain: tuple[Node, ...]) -> Node:
        service = file["services"][name]
        if service.tag == RESET or not (extends := service["extends"]) or extends.tag == RESET:
            return service
        if any(extends is link for link in chain):
            raise extends.error("services extend one another in a circle; remove one `extends`")
        if len(chain) >= MAX_CHAIN:
            raise extends.error(f"it is a chain of more than {MAX_CHAIN} services; shorten it")
        base_file = self._extended_file(extends["file"]) if extends["file"] else file
        base_name = extends.required("service").text
        if base_name not in base_file["services"].fields:
            raise extends.error(f"{base_file.file} has no service {base_name[:80]!r}; check the name")
        base = self._extended(base_file, base_name, (*chain, extends))
        inherited = (each.value for each in base.fields.values() if isinstance(each.value, list | dict))
        self._sources.reading.count(extends, sum(map(len, inherited)))
        return replace(merged(base, replace(service.without("extends"), tag="")), tag=service.tag)

    def _extended_file(self, name: Node) -> Node:
        path = Path(name.text)
        if path not in self._extended_files:
            self._extended_files[path] = self._long_form(self._sources.documents(path, name)[0], path.parent)
        return self._extended_files[path]

    def _paths(self, node: Node) -> list[Path]:
        return [item.read(partial(resolve, self._directory), self._directory) for item in listed(node).items]

    def _included(self, entry: Node, includer: Path) -> Node:
        if unknown := entry.without("path", "project_directory", "env_file").fields:
            raise unknown[min(unknown)].error(
                "there is no such key; write path, project_directory or env_file"
            )
        if not (paths := self._paths(entry["path"])):
            raise entry.error("add `path`")
        includers = (*self._includers, includer)
        if not set(paths).isdisjoint(includers) or len(includers) > MAX_CHAIN:
            raise entry.error(f"files include one another in a circle, or over {MAX_CHAIN} deep; remove one")
        directory = entry["project_directory"].read(partial(resolve, self._directory), paths[0].parent)
        variables = self._sources.variables(self._variables, directory, self._paths(entry["env_file"]))
        # Each counts as a file, since the same few may be included over and over.
        self._sources.reading.count(entry, MAX_VALUES // MAX_FILES)
        return Loader(self._sources, directory, variables, includers).load(paths, entry)

    def _with_includes(self, file: Node, path: Path) -> Node:
        for entry in file["include"].items:
            other = self._included(as_mapping(entry, "path"), path)
            for name, theirs in other["services"].fields.items():
                if (own := file["services"][name]) and own != theirs:
                    raise own.error(f"{theirs.file} defines it too; rename one, or use an override file")
            for part in PARTS:
                file = file.updated(**{part: merged(other[part], file[part], part)})
        return file.without("include")
