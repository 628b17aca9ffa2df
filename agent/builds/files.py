"""A tree of files whose content stays in its tars: a context, an archive in one, or an image's layers."""

import hashlib
import posixpath
from collections.abc import Iterator
from pathlib import Path

from agent.images import limits
from agent.images.layers import Layer, inode_of, open_layer, raw_name, with_content
from agent.images.tarstream import TarStream
from agent.images.tree import WHITEOUT, Inode, Kind, Tree
from swarm.errors import InvalidInput
from swarm.text import shown
from swarm.wildcards import has_wildcards, name_pattern

_MAX_ACCOUNTS_BYTES = 16 * limits.MIB
_MAX_ID = 2**32 - 2


def check_can_be_in_layer(path: bytes) -> None:
    if b"/" + WHITEOUT in b"/" + path:
        raise InvalidInput(f"in an image, a name like {shown(path)} marks a deletion; rename or ignore it")


class Files:
    def __init__(self) -> None:
        self.tree = Tree()
        self.layers: list[Layer] = []
        self._digests: dict[tuple[int, int], bytes] = {}
        self._room = limits.UNPACKED_BYTES

    @classmethod
    def in_archive(cls, path: Path, subject: str, *, needs_end_marker: bool) -> "Files":
        files = cls()
        with path.open("rb") as file:
            stream = TarStream(file, subject, limit=files._room, needs_end_marker=needs_end_marker)
            try:
                files.tree.apply(files._entries(stream, is_layer=False))
            except InvalidInput as error:
                # The reader's own remedies are about images.
                raise InvalidInput(f"{str(error).rpartition('; ')[0]}; mend or leave out that file") from None
        files.layers.append(Layer(path, stream.digest))
        return files

    def add_layer(self, layer: Layer) -> None:
        with open_layer(layer, len(self.layers), self._room) as stream:
            self.tree.apply(self._entries(stream, is_layer=True))
        self._room -= stream.unpacked_bytes
        self.layers.append(layer)

    def _entries(self, stream: TarStream, *, is_layer: bool) -> Iterator[tuple[bytes, Inode]]:
        number = len(self.layers)
        for position, (member, content) in enumerate(stream.members()):
            if not is_layer:
                check_can_be_in_layer(raw_name(member.name))
            if member.size:
                hasher = hashlib.sha256()
                for part in content:
                    hasher.update(part)
                self._digests[number, position] = hasher.digest()
            yield raw_name(member.name), inode_of(member, number, position)

    def digest(self, inode: Inode) -> bytes:
        return self._digests.get((inode.layer, inode.position), b"")

    def content(self, inode: Inode) -> Iterator[bytes]:
        for file in with_content([(b"", inode)], self.layers):
            yield from file.content

    def matches(self, pattern: str) -> list[bytes]:
        """As in Docker, a pattern may match nothing, and '..' stops at the top."""
        paths = [b""]
        for part in filter(None, posixpath.normpath("/" + pattern).split("/")):
            if not has_wildcards(pattern):
                paths = [posixpath.join(path, raw_name(part)) for path in paths]
                continue
            fits = name_pattern(part).fullmatch
            paths = [
                posixpath.join(path, name)
                for path in paths
                for name in self.tree.names(self.tree.resolve(path))
                if fits(name.decode(errors="surrogateescape"))
            ]
            if len(paths) > limits.ENTRIES:
                raise InvalidInput(f"{shown(pattern)} matches too many paths; name their directory")
        return paths

    def owner(self, text: str) -> tuple[int, int]:
        """The ids for USER[:GROUP], by this tree's own accounts."""
        user, _, group = text.partition(":")
        uid, *gid = self._ids(user or "0", "/etc/passwd")
        return uid, self._ids(group, "/etc/group")[0] if group else (*gid, uid)[0]

    def _ids(self, name: str, table: str) -> list[int]:
        numbers = [b"0" if name == "root" else raw_name(name)]  # as in BuildKit, root needs no account
        if not numbers[0].isdigit():
            inode = self.tree.get(self.tree.resolve(table.encode()))
            is_readable = inode and inode.kind is Kind.FILE and inode.size <= _MAX_ACCOUNTS_BYTES
            content = b"".join(self.content(inode)) if inode and is_readable else b""
            rows = (line.split(b":") for line in content.splitlines())
            numbers = next((row[2:4] for row in rows if row[0] == raw_name(name)), [])
        ids = [int(each) for each in numbers if each.isdigit() and len(each) <= 10 and int(each) <= _MAX_ID]
        if not ids:
            raise InvalidInput(f"the image's {table} has no {shown(name)}; add it first, or give a number")
        return ids
