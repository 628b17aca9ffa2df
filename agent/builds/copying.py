"""COPY, ADD and WORKDIR as new layers. They need no VM, and touch no file of the host's but their own."""

import functools
import hashlib
import posixpath
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from agent.builds.actions import Copy, MakeDirectory
from agent.builds.files import Files, check_can_be_in_layer
from agent.images import limits
from agent.images.layers import MergedFile, raw_name, with_content
from agent.images.tarstream import begins_as_tar
from agent.images.tree import IMPLICIT_DIRECTORY, Inode, Kind
from swarm.errors import InvalidInput
from swarm.text import shown


class _Item(NamedTuple):
    files: Files
    name: bytes  # as it was asked for
    path: bytes  # where that leads
    inode: Inode
    keeps_owners: bool


def _select(source: Files, action: Copy, is_context: bool) -> Iterator[_Item]:
    for pattern in action.sources:
        for path in source.matches(pattern):
            resolved = source.tree.resolve(path)
            if (inode := source.tree.get(resolved)) is None:
                where = "the context; check it and .dockerignore" if is_context else "what --from names"
                raise InvalidInput(f"{shown(path)} is not in {where}")
            yield _Item(source, posixpath.basename(path), resolved, inode, not is_context)


def fingerprint(source: Files, action: Copy, is_context: bool) -> str:
    """Of all about the sources that the copy keeps, but for their times."""
    hasher = hashlib.sha256()
    for item in _select(source, action, is_context):
        first_names: dict[Inode, bytes] = {}
        for path, inode in source.tree.walk(item.path):
            owner = (inode.uid, inode.gid) if item.keeps_owners else None
            linked = inode.kind is not Kind.DIRECTORY and first_names.setdefault(inode, path)
            facts = (inode.kind, inode.mode, inode.target, inode.device, inode.xattrs, source.digest(inode))
            hasher.update(msgspec.msgpack.encode((item.name, path, owner, linked, facts)))
    return hasher.hexdigest()


class Draft:
    """A layer in the making, on top of `base`."""

    def __init__(self, base: Files, owner: str, workspace: Path) -> None:
        self._workspace = workspace
        self._base = base
        self._owner_text = owner
        self._entries: dict[bytes, tuple[Inode, Files]] = {}

    @functools.cached_property
    def _owner(self) -> tuple[int, int] | None:
        """Looked up only when needed: a WORKDIR that exists asks nothing of the USER."""
        return self._base.owner(self._owner_text) if self._owner_text else None

    def files(self) -> Iterator[MergedFile]:
        by_source: dict[Files, list[tuple[bytes, Inode]]] = {}
        for path, (inode, source) in sorted(self._entries.items()):
            if inode.kind is Kind.DIRECTORY:
                yield MergedFile([path], inode)
            else:
                by_source.setdefault(source, []).append((path, inode))
        for source, entries in by_source.items():
            yield from _each_copy(entries, source, self._workspace)

    @property
    def is_empty(self) -> bool:
        return not self._entries

    def make_directory(self, action: MakeDirectory) -> None:
        path = self._base.tree.resolve(raw_name(action.path))
        if not self._is_directory(path):
            self._provide(path)

    def copy(self, source: Files, action: Copy, is_context: bool) -> None:
        items = list(_select(source, action, is_context))
        if action.unpacks:
            items = [
                _unpacked(item, self._workspace / f"archive-{number}") for number, item in enumerate(items)
            ]
        destination = self._base.tree.resolve(raw_name(action.destination))
        is_directory = action.destination.endswith("/") or self._is_directory(destination)
        if len(items) > 1 and not is_directory and any(i.inode.kind is not Kind.DIRECTORY for i in items):
            raise InvalidInput("several files need a directory to go to; end the destination with '/'")
        for item in items:
            if item.inode.kind is Kind.DIRECTORY:
                self._copy_content(item, destination, action.mode)
            else:
                path = posixpath.join(destination, item.name) if is_directory else destination
                self._provide(posixpath.dirname(path))
                self._put(path, self._as_copied(item, item.inode, action.mode), item.files)

    def _copy_content(self, item: _Item, destination: bytes, mode: int | None) -> None:
        self._provide(destination)
        places = {b"": destination}
        copies: dict[Inode, Inode] = {}  # so that hard links stay what they are
        for relative, inode in item.files.tree.walk(item.path):
            if not relative:
                continue
            parent, name = posixpath.split(relative)
            path = posixpath.join(places[parent], name)
            if inode.kind is Kind.DIRECTORY:
                # A symlink that is there stays, as /lib must in an image that keeps it in /usr.
                places[relative] = path if path in self._entries else self._base.tree.resolve(path)
                if places[relative] != path or inode is IMPLICIT_DIRECTORY:
                    self._provide(places[relative])
                    continue
            if inode not in copies:
                copies[inode] = self._as_copied(item, inode, mode)
            self._put(path, copies[inode], item.files)

    def _as_copied(self, item: _Item, inode: Inode, mode: int | None) -> Inode:
        uid, gid = self._owner or ((inode.uid, inode.gid) if item.keeps_owners else (0, 0))
        if mode is None or inode.kind is Kind.SYMLINK:
            mode = inode.mode
        return replace(inode, uid=uid, gid=gid, mode=mode)

    def _get(self, path: bytes) -> Inode | None:
        return self._entries[path][0] if path in self._entries else self._base.tree.get(path)

    def _is_directory(self, path: bytes) -> bool:
        inode = self._get(path)
        return inode is not None and inode.kind is Kind.DIRECTORY

    def _provide(self, directory: bytes) -> None:
        """Those that exist go into the layer too: other runtimes would reset their owners and modes."""
        uid, gid = self._owner or (0, 0)
        path = b""
        for name in filter(None, directory.split(b"/")):
            path = posixpath.join(path, name)
            new = Inode(Kind.DIRECTORY, 0o755, uid, gid, int(time.time()))
            self._put(path, (self._is_directory(path) and self._get(path)) or new, self._base)

    def _put(self, path: bytes, inode: Inode, source: Files) -> None:
        check_can_be_in_layer(path)
        if self._get(path) and self._is_directory(path) != (inode.kind is Kind.DIRECTORY):
            clash = "is a directory" if self._is_directory(path) else "is not a directory"
            raise InvalidInput(f"{shown(b'/' + path)} {clash} in the image; remove it first, or go elsewhere")
        self._entries[path] = inode, source


def _each_copy(entries: list[tuple[bytes, Inode]], source: Files, workspace: Path) -> Iterator[MergedFile]:
    """A pass over the tars gives each content once, so a file that is copied twice is set aside."""
    copies: dict[tuple[int, int], dict[Inode, list[bytes]]] = {}
    for path, inode in entries:
        copies.setdefault((inode.layer, inode.position), {}).setdefault(inode, []).append(path)
    for _, first, content in with_content(
        ((b"", next(iter(each))) for each in copies.values()), source.layers
    ):
        if len(twins := copies[first.layer, first.position]) == 1:
            yield MergedFile(twins[first], first, content)
            continue
        with tempfile.TemporaryFile(dir=workspace) as kept:
            kept.writelines(content)
            for inode, paths in twins.items():
                kept.seek(0)
                yield MergedFile(paths, inode, iter(functools.partial(kept.read, limits.MIB), b""))


def _unpacked(item: _Item, scratch: Path) -> _Item:
    """As in Docker, an archive is known by its content and not by its name."""
    if item.inode.kind is not Kind.FILE:
        return item
    with scratch.open("w+b") as file:
        file.writelines(item.files.content(item.inode))
        file.seek(0)
        is_archive = begins_as_tar(file)
    if not is_archive:
        scratch.unlink()
        return item
    files = Files.in_archive(scratch, shown(item.name), needs_end_marker=False)
    return _Item(files, item.name, b"", IMPLICIT_DIRECTORY, True)
