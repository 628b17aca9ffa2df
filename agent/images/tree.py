"""An image's file tree in memory, built by applying layers in order. It holds no file's content.

Paths are resolved in this tree alone, as if it were the root, so no entry can name anything outside it.
"""

import enum
from collections.abc import Iterable, Iterator

import msgspec

from agent.images import limits
from swarm.errors import InvalidInput
from swarm.text import shown

WHITEOUT = b".wh."
_OPAQUE = b".wh..wh..opq"
_AUFS_LINKS = b".wh..wh.plnk"


class Kind(enum.Enum):
    """The values are tar's type flags."""

    FILE = b"0"
    HARD_LINK = b"1"
    SYMLINK = b"2"
    CHARACTER_DEVICE = b"3"
    BLOCK_DEVICE = b"4"
    DIRECTORY = b"5"
    FIFO = b"6"


class Inode(msgspec.Struct, frozen=True, eq=False, gc=False):
    """Compared by identity: hard links are names that share one."""

    kind: Kind
    mode: int
    uid: int = 0
    gid: int = 0
    mtime: int = 0
    size: int = 0
    target: bytes = b""
    device: tuple[int, int] = (0, 0)
    xattrs: tuple[tuple[bytes, bytes], ...] = ()
    layer: int = -1  # with `position`, says which tar member describes it and holds its content
    position: int = -1


IMPLICIT_DIRECTORY = Inode(Kind.DIRECTORY, 0o755)


class _Node(msgspec.Struct, gc=False):
    inode: Inode
    layer: int  # the last to write this name or anything below it
    children: "dict[bytes, _Node] | None" = None


class Tree:
    def __init__(self) -> None:
        self._root = _Node(IMPLICIT_DIRECTORY, -1, {})
        self._layer = -1
        self._entries = 0

    def apply(self, entries: Iterable[tuple[bytes, Inode]]) -> None:
        """Adds the next layer."""
        self._layer += 1
        for name, inode in entries:
            self._count_entry()
            path = _components(name)
            if not path:
                if inode.kind is not Kind.DIRECTORY:
                    raise InvalidInput("the image's root is not a directory; rebuild the image")
                self._root.inode = inode
            elif path[-1].startswith(WHITEOUT):
                self._white_out(path)
            else:
                self._add(path, self._link_target(name, inode) if inode.kind is Kind.HARD_LINK else inode)
        # Layers made on aufs keep the targets of hard links here; it is no part of the image.
        _children(self._root).pop(_AUFS_LINKS, None)

    def resolve(self, path: bytes) -> bytes:
        """With all its symlinks followed, whether or not it exists. The root's path is empty."""
        resolved = self._resolve(path.split(b"/"))
        if resolved is None:
            raise InvalidInput(f"{shown(path)} lies behind a loop of symlinks; name another path")
        return b"/".join(resolved)

    def get(self, path: bytes) -> Inode | None:
        """It follows no symlink, and neither do `names` and `walk`."""
        node = self._find(_components(path))
        return node.inode if node else None

    def names(self, path: bytes) -> list[bytes]:
        return sorted(_children(self._find(_components(path))))

    def walk(self, top: bytes = b"") -> Iterator[tuple[bytes, Inode]]:
        """Every path from `top` in a fixed order, each directory before what it holds. Its own is empty."""
        if (start := self._find(_components(top))) is None:
            return
        yield b"", start.inode
        pending = [(b"", start)]
        while pending:
            prefix, directory = pending.pop()
            for name, node in sorted(_children(directory).items()):
                yield prefix + name, node.inode
                if node.children:
                    pending.append((prefix + name + b"/", node))

    def _add(self, path: list[bytes], inode: Inode) -> None:
        parents = self._resolve(path[:-1])
        if parents is None:
            raise InvalidInput(f"{shown(b'/'.join(path))} lies behind a loop of symlinks; rebuild the image")
        _check_length([*parents, path[-1]])
        siblings = _children(self._make_directories(parents))
        node = _Node(inode, self._layer)
        if inode.kind is Kind.DIRECTORY:
            # A directory merges with a directory. Anything else is replaced, a symlink too.
            node.children = _children(siblings.get(path[-1]))
        siblings[path[-1]] = node

    def _make_directories(self, path: list[bytes]) -> _Node:
        directory = self._root
        for name in path:
            siblings = _children(directory)
            if name not in siblings or siblings[name].children is None:
                self._count_entry()
                siblings[name] = _Node(IMPLICIT_DIRECTORY, self._layer, {})
            directory = siblings[name]
            directory.layer = self._layer
        return directory

    def _link_target(self, name: bytes, link: Inode) -> Inode:
        path = _components(link.target)
        node = _children(self._find(self._resolve(path[:-1]))).get(path[-1]) if path else None
        if node is None or node.children is not None:
            raise InvalidInput(
                f"{shown(name)} is a hard link to {shown(link.target)}, which is not a file in the image; "
                "rebuild the image"
            )
        return node.inode

    def _white_out(self, path: list[bytes]) -> None:
        """Hides what lower layers put there. This layer's own entries stay, wherever they stand in it."""
        # A layer that turns a directory into a symlink may still list whiteouts for the old directory.
        siblings = _children(self._find(self._resolve(path[:-1], lower_symlinks_only=True)))
        names = list(siblings) if path[-1] == _OPAQUE else [path[-1].removeprefix(WHITEOUT)]
        pending = [(siblings, name) for name in names if name in siblings]
        while pending:
            siblings, name = pending.pop()
            node = siblings[name]
            if node.layer < self._layer:
                del siblings[name]
            elif node.children is not None:
                if node.inode.layer < self._layer:
                    node.inode = IMPLICIT_DIRECTORY
                pending.extend((node.children, child) for child in node.children)

    def _resolve(self, path: list[bytes], *, lower_symlinks_only: bool = False) -> list[bytes] | None:
        """The path with its symlinks followed, whether or not it exists; None if they cannot be."""
        resolved: list[bytes] = []
        trail: list[_Node | None] = [self._root]
        pending = path[::-1]
        hops = 0
        while pending:
            name = pending.pop()
            if name == b"..":
                if resolved:
                    del resolved[-1], trail[-1]
            elif name not in (b"", b"."):
                node = _children(trail[-1]).get(name)
                if node is None or node.inode.kind is not Kind.SYMLINK:
                    resolved.append(name)
                    trail.append(node)
                    continue
                hops += 1
                if hops > limits.SYMLINK_HOPS or (lower_symlinks_only and node.layer == self._layer):
                    return None
                if node.inode.target.startswith(b"/"):
                    del resolved[:], trail[1:]
                pending.extend(reversed(node.inode.target.split(b"/")))
        return resolved

    def _find(self, resolved: list[bytes] | None) -> _Node | None:
        if resolved is None:
            return None
        node: _Node | None = self._root
        for name in resolved:
            node = _children(node).get(name)
        return node

    def _count_entry(self) -> None:
        self._entries += 1
        if self._entries > limits.ENTRIES:
            raise InvalidInput(
                f"the image has more than {limits.ENTRIES:,} entries; keep bulk data outside it"
            )


def _children(node: _Node | None) -> dict[bytes, _Node]:
    return {} if node is None or node.children is None else node.children


def _components(name: bytes) -> list[bytes]:
    path: list[bytes] = []
    for component in name.split(b"/"):
        if component == b"..":
            del path[-1:]
        elif component not in (b"", b"."):
            path.append(component)
    return path


def _check_length(path: list[bytes]) -> None:
    whole = b"/".join(path)
    if len(whole) > limits.PATH_BYTES or max(map(len, path)) > limits.NAME_BYTES:
        raise InvalidInput(
            f"{shown(whole)} is longer than Linux allows ({limits.NAME_BYTES} bytes a name, "
            f"{limits.PATH_BYTES} a path); rebuild the image"
        )
