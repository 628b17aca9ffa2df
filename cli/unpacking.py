"""Extracts a tar that a guest made, and so may be hostile.

Every entry must lie under the one item that was asked for. Each is reached from the destination one directory
at a time, by descriptor, and no link is ever followed.
"""

import contextlib
import os
import stat
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Self, cast

from cli.output import complain
from cli.packing import StrictHeader
from swarm.errors import Conflict, IgniteError, InvalidInput, NotFound

MAX_HEADER_BYTES = 128 << 10
MAX_DEPTH = 2048
_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_EXTENSIONS = (tarfile.XHDTYPE, tarfile.GNUTYPE_LONGNAME, tarfile.GNUTYPE_LONGLINK)
_ENTRIES = (tarfile.REGTYPE, tarfile.DIRTYPE, tarfile.SYMTYPE, tarfile.LNKTYPE, tarfile.FIFOTYPE)
_DEVICES = (tarfile.CHRTYPE, tarfile.BLKTYPE)


class _GuestHeader(StrictHeader):
    __slots__ = ()

    def _proc_member(self, archive: tarfile.TarFile) -> Self:
        """Every header passes through here. Pythons with recent security fixes no longer call frombuf."""
        if self.type not in (*_EXTENSIONS, *_ENTRIES, *_DEVICES) or self.size < 0:
            raise tarfile.ReadError("an entry of an unknown kind")
        if self.type in _EXTENSIONS and self.size > MAX_HEADER_BYTES:  # tarfile reads it whole
            raise tarfile.ReadError("a header that is too long")
        return super()._proc_member(archive)  # type: ignore[misc, no-any-return]

    def _proc_gnusparse_10(self, *_: object) -> None:
        raise tarfile.ReadError("a sparse file")  # whose map tarfile would read without bound


class _Reader:
    def __init__(self, parts: Iterator[bytes]) -> None:
        self._parts = parts
        self._rest = memoryview(b"")

    def read(self, size: int) -> bytes:
        self._rest = self._rest or memoryview(next(filter(None, self._parts), b""))
        data, self._rest = self._rest[:size], self._rest[size:]
        return bytes(data)


def _landing(destination: str, name: str, is_directory: bool) -> tuple[Path, str]:
    """The directory to work in, and the item's name there, by the rules of `docker cp`."""
    path = Path(os.path.realpath(destination))
    if path.is_dir():
        return path, name
    if Path(destination).exists() and not path.is_file():
        raise Conflict(f"{destination} is neither a directory nor a regular file; - writes a tar to stdout")
    if not is_directory and destination.endswith(("/", "/.")):
        raise NotFound(f"there is no directory {destination}; make it first, or name the file to write")
    if is_directory and path.exists():
        raise Conflict(f"cannot copy a directory to the file {destination}; name another destination")
    if not path.parent.is_dir():
        raise NotFound(f"there is no directory {path.parent}; make it first")
    return path.parent, path.name


class _Extraction:
    def __init__(self, root: int, name: str, new_name: str, keep_owners: bool) -> None:
        self._root = root
        self._name = name
        self._new_name = new_name
        self._keep_owners = keep_owners
        self._open_directories: list[tuple[list[str], tarfile.TarInfo]] = []

    def _parts(self, name: str) -> list[str]:
        top, *rest = name.split("/")
        if top != self._name or len(rest) > MAX_DEPTH or any(part in ("", ".", "..") for part in rest):
            raise tarfile.ReadError(f"the entry {name[:200]!r}, which is outside what was asked for")
        return [self._new_name, *rest]

    @contextlib.contextmanager
    def _directory(self, parts: list[str]) -> Iterator[int]:
        descriptor = os.dup(self._root)
        try:
            for part in parts:
                above, descriptor = descriptor, os.open(part, _DIRECTORY, dir_fd=descriptor)
                os.close(above)
            yield descriptor
        finally:
            os.close(descriptor)

    def add(self, member: tarfile.TarInfo, content: IO[bytes] | None) -> None:
        parts = self._parts(member.name)
        self.close_directories(unless_above=parts)
        if member.type in _DEVICES:
            complain(f"warning: {member.name[:200]} is a device, and is left out")
            return
        with self._directory(parts[:-1]) as parent:
            if not member.isdir():
                self._add_leaf(parent, parts[-1], member, content)
            elif parts != ["."]:
                with contextlib.suppress(FileExistsError):
                    os.mkdir(parts[-1], 0o700, dir_fd=parent)
                with self._directory(parts) as made:  # one from an earlier copy may be read-only
                    if not os.access(".", os.W_OK, dir_fd=made):
                        os.fchmod(made, 0o700)
                self._open_directories.append((parts, member))

    def close_directories(self, unless_above: list[str]) -> None:
        """A directory gets its mode and time once it is full."""
        while self._open_directories:
            parts, member = self._open_directories[-1]
            if len(parts) < len(unless_above) and unless_above[: len(parts)] == parts:
                return
            self._open_directories.pop()
            with self._directory(parts[:-1]) as parent:
                self._set_attributes(parent, parts[-1], member)

    def _add_leaf(self, parent: int, name: str, member: tarfile.TarInfo, content: IO[bytes] | None) -> None:
        """It replaces what is there only once it is whole, and never writes through it."""
        draft = f".ign-cp-{os.urandom(8).hex()}"
        try:
            if content:
                with os.fdopen(
                    os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=parent), "wb"
                ) as file:
                    while part := content.read(1 << 20):
                        file.write(part)
            elif member.issym():
                os.symlink(member.linkname, draft, dir_fd=parent)
            elif member.islnk():
                *above, first = self._parts(member.linkname)
                with self._directory(above) as source:
                    os.link(first, draft, src_dir_fd=source, dst_dir_fd=parent, follow_symlinks=False)
            else:
                os.mkfifo(draft, 0o600, dir_fd=parent)
            if not member.islnk():
                self._set_attributes(parent, draft, member)
            os.rename(draft, name, src_dir_fd=parent, dst_dir_fd=parent)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(draft, dir_fd=parent)

    def _set_attributes(self, parent: int, name: str, member: tarfile.TarInfo) -> None:
        """`name` is what this entry has just made: nothing replaces a directory."""
        mode = stat.S_IMODE(member.mode)
        if self._keep_owners:
            os.chown(name, member.uid, member.gid, dir_fd=parent, follow_symlinks=False)
        elif not member.isdir():  # it would run as the user who copied it
            mode &= ~(stat.S_ISUID | stat.S_ISGID)
        if not member.issym():
            os.chmod(name, mode, dir_fd=parent)
        os.utime(name, (member.mtime, member.mtime), dir_fd=parent, follow_symlinks=False)


def _members(archive: tarfile.TarFile) -> Iterator[tarfile.TarInfo]:
    while member := archive.next():
        cast(Any, archive).members.clear()  # tarfile would keep every header
        if member.issparse() or member.size < 0:
            raise tarfile.ReadError("a sparse file")
        yield member


def unpack(parts: Iterator[bytes], name: str, destination: str, *, keep_owners: bool) -> None:
    """`name` is what the tar's one item must be called."""
    extraction, member = None, None
    try:
        with contextlib.ExitStack() as stack:
            source = cast(IO[bytes], _Reader(parts))
            archive = stack.enter_context(tarfile.open(fileobj=source, mode="r|", tarinfo=_GuestHeader))
            for member in _members(archive):
                if extraction is None:
                    directory, new_name = _landing(destination, name, member.isdir())
                    root = os.open(directory, os.O_PATH | os.O_DIRECTORY)
                    stack.callback(os.close, root)
                    extraction = _Extraction(root, name, new_name, keep_owners)
                extraction.add(member, archive.extractfile(member) if member.isreg() else None)
            if extraction:
                extraction.close_directories(unless_above=[])
    except (tarfile.TarError, ValueError, OverflowError, RecursionError) as error:
        raise InvalidInput(f"the VM sent a damaged or hostile archive: {str(error)[:300]}") from None
    except OSError as error:
        entry = member.name[:200] if member else name
        raise IgniteError(f"cannot copy {entry} to {destination}: {error.strerror}") from None
    for _ in parts:  # the guest may yet report a failure
        pass
