"""Files that survive power loss whole. These calls block: use `asyncio.to_thread` on an event loop."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeVar

import msgspec

from swarm.errors import HostError

T = TypeVar("T")


class DamagedFile(HostError):
    pass


@contextlib.contextmanager
def disk_errors(directory: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise HostError(
                f"the disk that holds {directory} is full; free some space and try again"
            ) from None
        raise HostError(f"cannot use {directory}: {error.strerror or error}; check its disk") from None


def sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_directories(*directories: Path) -> None:
    """Private ones, parents first."""
    for directory in directories:
        directory.mkdir(mode=0o700, exist_ok=True)
        sync_directory(directory.parent)


def write_atomically(path: Path, content: bytes | Iterable[bytes], mode: int = 0o600) -> None:
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.draft")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    sync_directory(path.parent)


class _Versioned(msgspec.Struct):
    format: int
    content: msgspec.Raw


def store_record(path: Path, record: object, version: int) -> None:
    """Writes JSON that carries its format's version."""
    write_atomically(path, msgspec.json.encode({"format": version, "content": record}) + b"\n")


def load_record(path: Path, kind: type[T], version: int) -> T | None:
    """Reads what `store_record` wrote, or None if there is no such file."""
    try:
        stored = msgspec.json.decode(path.read_bytes(), type=_Versioned)
        if stored.format != version:
            raise HostError(
                f"{path} has format {stored.format}, and this release reads format {version}; upgrade Ignite"
            )
        return msgspec.json.decode(stored.content, type=kind)
    except FileNotFoundError:
        return None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise DamagedFile(f"{path} is damaged: {error}") from None
