"""Makes the only directory in a squashfs its root.

sqfstar skips a tar entry for the root, and 4.5 also ignores -root-uid, -root-gid and -root-time, so the
root would belong to the converting user and differ from second to second. The image's tree is therefore
packed one level down, where its top is an ordinary directory, and the superblock is then pointed at that.
"""

import struct
from pathlib import Path
from typing import BinaryIO

from swarm.errors import HostError

_ROOT_REFERENCE_AT = 32
_TABLES = struct.Struct("<32xQ24xQQ")  # of the superblock: root reference, inode table, directory table
_DIRECTORY_INODE = struct.Struct("<H14xI6xH")  # type; block and offset of its listing
_BASIC_DIRECTORY = 1
_MTIME_BYTES = slice(8, 12)
_LISTING = struct.Struct("<II4xH")  # entries less one; block and offset of the first entry's inode
_BLOCK_BYTES = 8192
_BLOCK_HEADER_BYTES = 2


def reroot(squashfs: Path) -> None:
    """The inode and directory tables must be uncompressed."""
    with squashfs.open("r+b") as file:
        root, inode_table, directory_table = _TABLES.unpack(file.read(_TABLES.size))
        old_root = _positions(inode_table + (root >> 16), root & 0xFFFF, _DIRECTORY_INODE.size)
        kind, block, offset = _DIRECTORY_INODE.unpack(_read(file, old_root))
        listing = _positions(directory_table + block, offset, _LISTING.size)
        further_entries, block, offset = _LISTING.unpack(_read(file, listing))
        if kind != _BASIC_DIRECTORY or further_entries:
            raise HostError("sqfstar wrote a root directory of an unknown form; install squashfs-tools 4.5.1")
        for position in old_root[_MTIME_BYTES]:  # out of reach from now on, but part of the digest
            file.seek(position)
            file.write(b"\0")
        file.seek(_ROOT_REFERENCE_AT)
        file.write(struct.pack("<Q", block << 16 | offset))


def _positions(block: int, offset: int, length: int) -> list[int]:
    """Where each byte of a record lies in the file. A record may straddle the next block's header."""
    return [
        block + index + _BLOCK_HEADER_BYTES * (1 + index // _BLOCK_BYTES)
        for index in range(offset, offset + length)
    ]


def _read(file: BinaryIO, positions: list[int]) -> bytes:
    file.seek(positions[0])
    span = file.read(positions[-1] + 1 - positions[0])
    return bytes(span[position - positions[0]] for position in positions)
