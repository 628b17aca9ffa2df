"""Merges layers by reading each twice: once for the tree, then for the content that survives in it."""

import contextlib
import tarfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from agent.images import limits
from agent.images.tarstream import TarStream
from agent.images.tree import Inode, Kind, Tree
from swarm.errors import InvalidInput
from swarm.text import shown

_XATTR_RECORD = "SCHILY.xattr."
_SQUASHFS_XATTR_NAMESPACES = (b"user.", b"trusted.", b"security.")
# The guest mounts the image under overlayfs, which would take these for its own bookkeeping.
_OVERLAY_XATTRS = b"trusted.overlay."
_MAX_32_BITS = 2**32 - 1
_MAX_DEVICE = (2**12 - 1, 2**20 - 1)


class Layer(NamedTuple):
    path: Path
    diff_id: str  # the digest of its decompressed tar


class MergedFile(NamedTuple):
    paths: list[bytes]  # more than one for hard links
    inode: Inode
    content: Iterable[bytes] = ()


def merge_layers(layers: Sequence[Layer]) -> Tree:
    tree = Tree()
    room = limits.UNPACKED_BYTES
    for number, layer in enumerate(layers):
        with open_layer(layer, number, room) as stream:
            tree.apply(
                (raw_name(member.name), inode_of(member, number, position))
                for position, (member, _) in enumerate(stream.members())
            )
        if stream.digest != layer.diff_id:
            raise InvalidInput(
                f"layer {number + 1} is damaged (it does not match the digest in the image's config); "
                "save or copy the image again"
            )
        room -= stream.unpacked_bytes
    return tree


def merged_files(tree: Tree, layers: Sequence[Layer]) -> Iterator[MergedFile]:
    return with_content(tree.walk(), layers)


def with_content(entries: Iterable[tuple[bytes, Inode]], layers: Sequence[Layer]) -> Iterator[MergedFile]:
    """Directories first, as they come; last the regular files, in the order of their layers."""
    owners: set[int] = set()
    paths: dict[Inode, list[bytes]] = defaultdict(list)
    for path, inode in entries:
        owners.update((inode.uid, inode.gid))
        if len(owners) > limits.OWNERS:
            raise InvalidInput(
                f"the image's files have more than {limits.OWNERS:,} owners; rebuild the image"
            )
        if inode.kind is Kind.DIRECTORY:
            yield MergedFile([path], inode)
        else:
            paths[inode].append(path)

    wanted: dict[int, dict[int, Inode]] = defaultdict(dict)
    for inode, names in paths.items():
        if inode.size:
            wanted[inode.layer][inode.position] = inode
        else:
            yield MergedFile(names, inode)

    for number, by_position in sorted(wanted.items()):
        with open_layer(layers[number], number, limits.UNPACKED_BYTES) as stream:
            for position, (_, content) in enumerate(stream.members()):
                if position in by_position:
                    inode = by_position.pop(position)
                    yield MergedFile(paths[inode], inode, content)
                if not by_position:
                    break


@contextlib.contextmanager
def open_layer(layer: Layer, number: int, limit: int) -> Iterator[TarStream]:
    with layer.path.open("rb") as file:
        yield TarStream(file, f"layer {number + 1}", limit=limit, needs_end_marker=False)


def inode_of(member: tarfile.TarInfo, layer: int, position: int) -> Inode:
    def invalid(fault: str) -> InvalidInput:
        return InvalidInput(f"{shown(member.name)} in layer {layer + 1} has {fault}; rebuild the image")

    try:
        kind = Kind.FILE if member.isreg() else Kind(member.type)
    except ValueError:
        raise invalid(f"the unknown tar type {shown(member.type)}") from None
    target = raw_name(member.linkname) if kind in (Kind.SYMLINK, Kind.HARD_LINK) else b""
    device = (member.devmajor, member.devminor) if member.ischr() or member.isblk() else (0, 0)
    xattrs = _xattrs(member)
    if "\0" in member.name or b"\0" in target:
        raise invalid("a NUL in its name or its target")
    if kind is Kind.SYMLINK and not 0 < len(target) <= limits.PATH_BYTES:
        raise invalid(f"a target that is empty or longer than {limits.PATH_BYTES} bytes")
    if not (0 <= member.uid < _MAX_32_BITS and 0 <= member.gid < _MAX_32_BITS):
        raise invalid("an owner that is out of range")
    if not all(0 <= number <= highest for number, highest in zip(device, _MAX_DEVICE, strict=True)):
        raise invalid("a device number that is out of range")
    if any(
        len(name) > limits.NAME_BYTES or b"\0" in name or len(value) > limits.XATTR_VALUE_BYTES
        for name, value in xattrs
    ):
        raise invalid("an extended attribute that Linux cannot hold")
    return Inode(
        kind=kind,
        mode=member.mode & 0o7777,
        uid=member.uid,
        gid=member.gid,
        mtime=int(min(member.mtime, _MAX_32_BITS)) if member.mtime > 0 else 0,  # the range of squashfs
        size=member.size if kind is Kind.FILE else 0,
        target=target,
        device=device,
        xattrs=xattrs,
        layer=layer,
        position=position,
    )


def _xattrs(member: tarfile.TarInfo) -> tuple[tuple[bytes, bytes], ...]:
    found = (
        (raw_name(key.removeprefix(_XATTR_RECORD)), raw_name(value))
        for key, value in member.pax_headers.items()
        if key.startswith(_XATTR_RECORD)
    )
    return tuple(
        (name, value)
        for name, value in sorted(found)
        if name.startswith(_SQUASHFS_XATTR_NAMESPACES)
        and name not in _SQUASHFS_XATTR_NAMESPACES
        and not name.startswith(_OVERLAY_XATTRS)
    )


def raw_name(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")
