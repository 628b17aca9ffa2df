"""Image names, by Docker's rules: [registry[:port]/]path[:tag][@digest]."""

import re
from typing import NamedTuple

from swarm.errors import InvalidInput
from swarm.text import shown

DEFAULT_REGISTRY = "docker.io"

_MAX_REPOSITORY_LENGTH = 255
_INDEX = f"index.{DEFAULT_REGISTRY}"
_DEFAULT_REGISTRY_HOST = f"registry-1.{DEFAULT_REGISTRY}"
_DEFAULT_REGISTRY_ALIASES = (DEFAULT_REGISTRY, _INDEX)
_OFFICIAL_NAMESPACE = "library/"

_LABEL = r"[a-zA-Z0-9](?:[a-zA-Z0-9-]*[a-zA-Z0-9])?"
_REGISTRY = re.compile(rf"(?:{_LABEL}(?:\.{_LABEL})*|\[[a-fA-F0-9:]+\])(?::[0-9]+)?")
_PATH_COMPONENT = re.compile(r"[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*")
_TAG = re.compile(r"[a-zA-Z0-9_][a-zA-Z0-9_.-]{0,127}")
_DIGEST = re.compile(r"sha256:[0-9a-f]{64}")
_IMAGE_ID = re.compile(r"(?:sha256:)?[0-9a-f]{64}")


def normalize_reference(text: str) -> str:
    """The one spelling under which a name is stored: "library/alpine" is "alpine:latest".

    As in Docker, a digest overrules a tag: "alpine:3@sha256:..." is "alpine@sha256:...".
    """

    def invalid(reason: str) -> InvalidInput:
        return InvalidInput(f"{shown(text)} is not a valid image name: {reason}")

    if _IMAGE_ID.fullmatch(text):
        raise invalid("it is an image ID; use a name such as alpine:3.20")
    name, at, digest = text.partition("@")
    if at and not _DIGEST.fullmatch(digest):
        raise invalid("a digest is sha256: and 64 lowercase hex digits")
    repository, tag = _split_tag(name)
    if tag is not None and not _TAG.fullmatch(tag):
        raise invalid("a tag is 1 to 128 letters, digits, '_', '.' or '-', and starts with none of '.-'")
    registry, path = _in_full(repository)
    if len(f"{registry}/{path}") > _MAX_REPOSITORY_LENGTH:
        raise invalid(f"with its registry, a repository has at most {_MAX_REPOSITORY_LENGTH} characters")
    if not _REGISTRY.fullmatch(registry):
        raise invalid("a registry is a host name or an address, with an optional port")
    if path != path.lower():
        raise invalid("the repository must be lowercase")
    if not all(_PATH_COMPONENT.fullmatch(component) for component in path.split("/")):
        raise invalid("write [REGISTRY/]REPOSITORY[:TAG], such as alpine:3.20")
    return _familiar(registry, path) + (f"@{digest}" if at else f":{tag or 'latest'}")


def split_reference(normalized: str) -> tuple[str, str]:
    """The repository and the tag. A reference by digest has the digest in the tag's place."""
    repository, _, tag = normalized.rpartition("@" if "@" in normalized else ":")
    return repository, tag


def is_digest(text: str) -> bool:
    return _DIGEST.fullmatch(text) is not None


def is_tag(normalized: str) -> bool:
    return "@" not in normalized


class Location(NamedTuple):
    """Where a name leads."""

    registry: str
    path: str
    version: str  # a tag or a digest


def locate(normalized: str) -> Location:
    repository, version = split_reference(normalized)
    return Location(*_in_full(repository), version)


def normalize_registry(text: str) -> str:
    """From a host, or from a URL as older entries in Docker's config.json are."""
    host = re.sub(r"^https?://", "", text).partition("/")[0]
    if not _REGISTRY.fullmatch(host):
        raise InvalidInput("a registry is a host name or an address, with an optional port; write only that")
    host = host.lower()
    return DEFAULT_REGISTRY if host in (_INDEX, _DEFAULT_REGISTRY_HOST) else host


def registry_host(registry: str) -> str:
    return _DEFAULT_REGISTRY_HOST if registry == DEFAULT_REGISTRY else registry


def login_server(registry: str) -> str:
    """The name under which Docker files a registry's credentials."""
    return f"https://{_INDEX}/v1/" if registry == DEFAULT_REGISTRY else registry


def _in_full(repository: str) -> tuple[str, str]:
    registry, path = _split_registry(repository)
    return registry, _OFFICIAL_NAMESPACE + path if registry == DEFAULT_REGISTRY and "/" not in path else path


def _split_tag(name: str) -> tuple[str, str | None]:
    repository, colon, tag = name.rpartition(":")
    # A colon before a slash belongs to the registry's port.
    return (repository, tag) if colon and "/" not in tag else (name, None)


def _split_registry(repository: str) -> tuple[str, str]:
    first, slash, rest = repository.partition("/")
    if slash and ("." in first or ":" in first or first == "localhost" or first != first.lower()):
        return (DEFAULT_REGISTRY if first in _DEFAULT_REGISTRY_ALIASES else first), rest
    return DEFAULT_REGISTRY, repository


def _familiar(registry: str, path: str) -> str:
    if registry == DEFAULT_REGISTRY:
        short = path.removeprefix(_OFFICIAL_NAMESPACE) if path.count("/") == 1 else path
        # The path "a.b/c" keeps its registry, or "a.b" would be read as one.
        if _split_registry(short) == (registry, short):
            return short
    return f"{registry}/{path}"
