"""Tars on their way into a VM or a build, made as they are sent."""

import lzma
import os
import stat
import tarfile
import zlib
from collections.abc import Iterable, Iterator
from typing import IO, Self

from cli.output import complain
from swarm.errors import InvalidInput

_PART_BYTES = 256 << 10
_END = bytes(2 * tarfile.BLOCKSIZE)
_TYPES = {
    stat.S_IFREG: tarfile.REGTYPE,
    stat.S_IFDIR: tarfile.DIRTYPE,
    stat.S_IFLNK: tarfile.SYMTYPE,
    stat.S_IFIFO: tarfile.FIFOTYPE,
    stat.S_IFCHR: tarfile.CHRTYPE,
    stat.S_IFBLK: tarfile.BLKTYPE,
}


class StrictHeader(tarfile.TarInfo):
    """tarfile takes a damaged header for the end of the archive, and would drop the rest in silence."""

    __slots__ = ()

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile, /) -> Self:
        start = archive.fileobj.tell()
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            is_zeros = isinstance(error, tarfile.EOFHeaderError)  # type: ignore[attr-defined]
            if is_zeros and archive.fileobj.tell() - start <= tarfile.BLOCKSIZE:  # the end
                raise
            raise tarfile.ReadError(str(error)) from None


def _entry(member: tarfile.TarInfo, content: IO[bytes] | None) -> Iterator[bytes]:
    yield member.tobuf(tarfile.PAX_FORMAT)
    left = member.size
    while content and left:
        if not (part := content.read(min(left, _PART_BYTES))):
            raise InvalidInput(f"{member.name} shrank while it was being read; copy it again")
        left -= len(part)
        yield part
    yield bytes(-member.size % tarfile.BLOCKSIZE)


def _member(
    path: str, name: str, status: os.stat_result, links: dict[tuple[int, int], str]
) -> tarfile.TarInfo:
    member = tarfile.TarInfo(name)
    member.type, member.mode = _TYPES[stat.S_IFMT(status.st_mode)], stat.S_IMODE(status.st_mode)
    member.uid, member.gid, member.mtime = status.st_uid, status.st_gid, int(status.st_mtime)
    member.devmajor, member.devminor = os.major(status.st_rdev), os.minor(status.st_rdev)
    if member.issym():
        member.linkname = os.readlink(path)  # noqa: PTH115 (pathlib would tidy the target up)
    elif member.isreg():
        first = links.setdefault((status.st_dev, status.st_ino), name) if status.st_nlink > 1 else name
        if first == name:
            member.size = status.st_size
        else:
            member.type, member.linkname = tarfile.LNKTYPE, first
    return member


def _packed(
    path: str, name: str, status: os.stat_result, links: dict[tuple[int, int], str]
) -> Iterator[bytes]:
    if stat.S_IFMT(status.st_mode) not in _TYPES:
        complain(f"warning: {path} is a socket, and is left out")
        return
    member = _member(path, name, status, links)
    if member.isreg():
        with open(path, "rb") as content:  # noqa: PTH123
            yield from _entry(member, content)
    else:
        yield from _entry(member, None)


def pack(top_path: str, top_name: str) -> Iterator[bytes]:
    links: dict[tuple[int, int], str] = {}
    pending = [(top_path, top_name)]
    while pending:
        path, name = pending.pop()
        status = os.lstat(path)
        yield from _packed(path, name, status, links)
        if stat.S_ISDIR(status.st_mode):
            children = sorted(os.listdir(path), reverse=True)  # noqa: PTH208
            pending += [(f"{path}/{child}", f"{name}/{child}") for child in children]
    yield _END


def pack_listed(top: str, names: Iterable[str]) -> Iterator[bytes]:
    """These entries of a directory, without what lies below them."""
    links: dict[tuple[int, int], str] = {}
    for name in names:
        yield from _packed(f"{top}/{name}", name, os.lstat(f"{top}/{name}"), links)
    yield _END


def repack(source: IO[bytes]) -> Iterator[bytes]:
    """Init reads neither compressed tars nor sparse files."""
    try:
        with tarfile.open(fileobj=source, mode="r|*", tarinfo=StrictHeader) as archive:
            for member in archive:
                content = archive.extractfile(member) if member.isreg() else None
                member.pax_headers = {}
                member.type, member.size = (tarfile.REGTYPE, member.size) if content else (member.type, 0)
                yield from _entry(member, content)
    except (tarfile.TarError, EOFError, zlib.error, lzma.LZMAError, ValueError) as error:
        raise InvalidInput(
            f"standard input is not a whole tar ({error}); send one that is plain, gzip, bzip2 or xz"
        ) from None
    yield _END


def in_large_parts(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """A tar has three pieces for each small file, and each part that is sent costs a round trip."""
    part = bytearray()
    for piece in pieces:
        part += piece
        if len(part) >= _PART_BYTES:
            yield bytes(part)
            part.clear()
    yield bytes(part)
