"""A project: its files found, read and merged, its name, and those of its services that are to run."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from cli.compose.files import STANDARD_INPUT, resolve
from cli.compose.interpolation import interpolated
from cli.compose.loader import Loader, Sources
from cli.compose.tree import Node
from swarm.errors import InvalidInput, NotFound
from swarm.validation import check_name

FILE_NAMES = (
    "ignite-compose.yml",
    "ignite-compose.yaml",
    "compose.yaml",
    "compose.yml",
    "docker-compose.yml",
    "docker-compose.yaml",
)


class NoProject(NotFound):
    """No file was named, and none was found."""


def service_name(project: str, short: str) -> str:
    """A dot would be taken for the start of a replica's number."""
    return f"{project}_{short}".replace(".", "-")


@dataclass(frozen=True)
class Selection:
    """What the command line says of the project."""

    files: Sequence[str] = ()
    name: str = ""
    env_files: Sequence[str] = ()
    profiles: Sequence[str] = ()
    directory: str = ""


@dataclass(frozen=True)
class Project:
    name: str
    root: Node  # in the long form
    variables: Mapping[str, str]
    profiles: frozenset[str]
    sources: Sources

    def service_name(self, short: str) -> str:
        return service_name(self.name, short)

    @property
    def service_names(self) -> list[str]:
        return list(map(self.service_name, self.root["services"].fields))


def _first_present(directory: Path, names: Sequence[str]) -> list[Path]:
    return [directory / name for name in names if (directory / name).is_file()][:1]


def _discover(start: Path) -> list[Path]:
    for directory in (start, *start.parents):
        for main in _first_present(directory, FILE_NAMES):
            stems = [main.stem] if "ignite" in main.stem else [main.stem, "compose", "docker-compose"]
            overrides = [f"{stem}.override{suffix}" for stem in stems for suffix in (".yml", ".yaml")]
            return [main, *_first_present(directory, overrides)]
    raise NoProject(
        "there is no ignite-compose.yml, compose.yaml or docker-compose.yml here or above; name one with -f"
    )


def _paths(texts: Sequence[str]) -> list[Path]:
    return [STANDARD_INPUT if text == "-" else resolve(Path.cwd(), text) for text in texts if text]


def normalized_name(text: str) -> str:
    return re.sub("[^a-z0-9_-]", "", text.lower()).lstrip("_-")


def _name(
    given: str, documents: list[Node], directory: Path, variables: Mapping[str, str], sources: Sources
) -> str:
    name = given or variables.get("COMPOSE_PROJECT_NAME")
    if not name:
        written = [document["name"] for document in documents if document["name"]]
        text = interpolated(written[-1], variables, sources.reading, "name").text if written else ""
        name = normalized_name(text) or normalized_name(directory.name)
    if not name:
        raise InvalidInput(
            "the directory's name gives the project none; write `name:` in the file, or use -p"
        )
    check_name("project", name)
    return name


def load_project(selection: Selection) -> Project:
    """The keys are not checked yet: what takes a stack down must work whatever its services ask for."""
    sources = Sources()
    env_files = _paths(selection.env_files or os.environ.get("COMPOSE_ENV_FILES", "").split(","))
    directory = resolve(Path.cwd(), selection.directory)
    variables: Mapping[str, str] = os.environ
    if not (paths := _paths(selection.files)):
        variables = sources.variables(variables, directory, env_files)
        separator = variables.get("COMPOSE_PATH_SEPARATOR") or os.pathsep
        paths = _paths(variables.get("COMPOSE_FILE", "").split(separator)) or _discover(directory)
    if not selection.directory and paths[0] != STANDARD_INPUT:
        directory = paths[0].parent
    variables = sources.variables(variables, directory, env_files)

    documents = [document for path in paths for document in sources.documents(path)]
    name = _name(selection.name, documents, directory, variables, sources)
    variables = {**variables, "COMPOSE_PROJECT_NAME": name}
    root = Loader(sources, directory, variables).load(paths)
    profiles = selection.profiles or variables.get("COMPOSE_PROFILES", "").split(",")
    return Project(name, root, variables, frozenset(map(str.strip, profiles)), sources)
