"""The three ways to write a mount."""

import os
import posixpath
from collections.abc import Mapping
from typing import Literal

from cli.syntax.fields import parse_choice, parse_truth, split_fields
from cli.syntax.quantities import parse_size
from swarm.errors import InvalidInput
from swarm.specs import Mount

_TYPES: tuple[Literal["volume", "bind", "tmpfs"], ...] = ("volume", "bind", "tmpfs")
_SYNONYMS = {"src": "source", "dst": "target", "destination": "target", "ro": "readonly"}
_KEYS = ("type", "source", "target", "readonly", "consistency", "volume-nocopy", "volume-size", "tmpfs-size")
# These tune Docker Desktop's file sharing, or restate the default. Docker on Linux does nothing for them.
_WITHOUT_EFFECT = {"consistent", "cached", "delegated", "private", "rprivate"}


def parse_target(text: str) -> str:
    target = "/" + posixpath.normpath(text).lstrip("/")
    if not text.startswith("/") or target == "/":
        raise InvalidInput("the path in the guest must be absolute, and not / itself")
    return target


def _host_path(text: str) -> str:
    if not text.startswith(("/", ".")):
        raise InvalidInput("a path on the host must start with / or ./")
    return os.path.abspath(text)  # noqa: PTH100 (it is the node that follows links, and it may be another)


def _mounts(fields: Mapping[str, str]) -> list[Mount]:
    kind = parse_choice("the type", fields.get("type", "volume"), _TYPES)
    for key in fields:
        if "-" in key and not key.startswith(kind):
            raise InvalidInput(f"{key} does not go with a {kind} mount; leave it out")
    if "target" not in fields:
        raise InvalidInput("add target=PATH, the path in the guest")
    source = fields.get("source", "")
    if kind == "tmpfs" and source:
        raise InvalidInput("a tmpfs has no source; leave it out")
    if kind == "volume" and "/" in source:
        raise InvalidInput(
            "a volume's name has no '/'; to share a host path, use type=bind, or -v ./PATH:..."
        )
    mount = Mount(
        type=kind,
        source=_host_path(source) if kind == "bind" else source,
        target=parse_target(fields["target"]),
        read_only=parse_truth(fields.get("readonly", "false") or "true"),
        no_copy=parse_truth(fields.get("volume-nocopy", "false") or "true"),
        size_mib=parse_size(fields.get(f"{kind}-size", "0")),
    )
    if kind != "volume" or source:
        return [mount]
    if mount != Mount(type="volume", target=mount.target):
        raise InvalidInput("an anonymous volume is part of the VM's own disk and takes no options; name it")
    return [Mount(type="anonymous", target=mount.target)]


def parse_mount(text: str) -> list[Mount]:
    """type=volume,source=NAME,target=PATH,readonly"""
    return _mounts(dict(split_fields(text, _KEYS, _SYNONYMS)))


def parse_volume(text: str) -> list[Mount]:
    """[NAME:|HOST_PATH:]PATH[:OPTIONS]"""
    parts = text.split(":")
    if len(parts) > 3 or not all(parts):
        raise InvalidInput("write NAME:PATH[:ro] or /HOST/PATH:PATH[:ro]; for a path with ':', use --mount")
    if len(parts) == 1:
        return _mounts({"target": text})
    options = set(parts[2].split(",")) - _WITHOUT_EFFECT if len(parts) == 3 else set()
    if unknown := options - {"ro", "rw", "nocopy"}:
        raise InvalidInput(f"{min(unknown)[:80]!r} is not supported; the options are ro, rw and nocopy")
    kind = "bind" if parts[0].startswith(("/", ".")) else "volume"
    fields = {"type": kind, "source": parts[0], "target": parts[1], "readonly": _is_read_only(options)}
    return _mounts(fields | ({"volume-nocopy": "true"} if "nocopy" in options else {}))


def parse_tmpfs(text: str) -> list[Mount]:
    """PATH[:OPTIONS]. As in Docker, a tmpfs is noexec, nosuid, nodev and 1777 without being told."""
    target, _, rest = text.partition(":")
    options = dict(split_fields(rest, ("size", "mode", "ro", "rw", "noexec", "nosuid", "nodev")))
    if options.get("mode", "1777").lstrip("0") != "1777":
        raise InvalidInput("a tmpfs is open to all in the guest; write mode=1777, or leave it out")
    size, read_only = options.get("size", "0"), _is_read_only(set(options))
    return _mounts({"type": "tmpfs", "target": target, "tmpfs-size": size, "readonly": read_only})


def _is_read_only(options: set[str]) -> str:
    if {"ro", "rw"} <= options:
        raise InvalidInput("ro and rw contradict each other; keep one")
    return str("ro" in options)
