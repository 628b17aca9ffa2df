"""Writable disks: sparse ext4 files, copied from a template because that is quicker than mkfs."""

import asyncio
import errno
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from swarm.errors import HostError, InvalidInput
from swarm.host.cache import keep_newest, locked
from swarm.host.files import sync_directory
from swarm.host.tools import run_tool

_MIN_SIZE_MIB, MAX_SIZE_MIB = 16, 4 << 20
_KEPT_TEMPLATES = 16
_CHUNK = 64 << 10
# A new sparse file reads as zeros, so nothing needs zeroing. Fewer superblocks, and bitmaps that lie
# together, make fewer pieces to copy.
_MKFS_OPTIONS = (
    *("-q", "-F", "-b", "4096", "-I", "256", "-m", "0"),
    *("-O", "sparse_super2,^resize_inode"),
    *("-E", "lazy_itable_init=1,lazy_journal_init=1,nodiscard,num_backup_sb=1,packed_meta_blocks=1"),
)


def _written_chunks(descriptor: int) -> Iterator[tuple[int, bytes]]:
    position = 0
    while True:
        try:
            position = os.lseek(descriptor, position, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:  # nothing but a hole is left
                return
            raise
        size = min(_CHUNK, os.lseek(descriptor, position, os.SEEK_HOLE) - position)
        chunk = os.pread(descriptor, size, position)
        if chunk != bytes(size):
            yield position, chunk
        position += size


def _copy_sparsely(source: BinaryIO, path: Path) -> None:
    draft = path.with_name(f".{path.name}.draft")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as copy:
            copy.truncate(os.fstat(source.fileno()).st_size)
            for position, chunk in _written_chunks(source.fileno()):
                copy.seek(position)
                copy.write(chunk)
            copy.flush()
            os.fsync(copy.fileno())
        draft.replace(path)
        sync_directory(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def _adopt_template(formatted: Path, template: Path) -> None:
    with formatted.open("rb") as source:
        _copy_sparsely(source, template)
    formatted.unlink()
    keep_newest(template.parent, _KEPT_TEMPLATES)


async def _open_template(directory: Path, size_mib: int) -> BinaryIO:
    template = directory / f"{size_mib}-packed.ext4"
    async with locked(directory):
        if not template.exists():
            formatted = directory / "formatted"
            with formatted.open("wb") as blank:
                blank.truncate(size_mib << 20)
            await run_tool("mkfs.ext4", *_MKFS_OPTIONS, formatted.absolute(), timeout=120)
            await asyncio.to_thread(_adopt_template, formatted, template)
        return template.open("rb")


def create_blank_disk(path: Path, size_mib: int) -> None:
    """Blocks. It is for a migration to fill."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as disk:
        disk.truncate(size_mib << 20)
    sync_directory(path.parent)


async def create_disk(path: Path, size_mib: int, cache: Path) -> None:
    """The disk appears whole or not at all, and replaces any file at `path`."""
    if not _MIN_SIZE_MIB <= size_mib <= MAX_SIZE_MIB:
        raise InvalidInput(f"a disk of {size_mib} MiB is not between {_MIN_SIZE_MIB} and {MAX_SIZE_MIB} MiB")
    with await _open_template(cache / "disks", size_mib) as template:
        try:
            await asyncio.to_thread(_copy_sparsely, template, path)
        except OSError as error:
            raise HostError(f"cannot create the disk {path}: {error.strerror}") from None
