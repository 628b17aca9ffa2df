"""Writes the files of a tree as a tar, for sqfstar or as a layer."""

import tarfile
from collections.abc import Iterable, Iterator

from agent.images.layers import MergedFile
from agent.images.tree import Inode, Kind

END = bytes(2 * tarfile.BLOCKSIZE)


def tar_of(files: Iterable[MergedFile], top: bytes = b"") -> Iterator[bytes]:
    for (path, *other_paths), inode, content in files:
        if inode.xattrs:
            yield _xattr_header(inode.xattrs)
        yield _header(top + path, inode)
        yield from content
        yield padding(inode.size)
        for other_path in other_paths:
            link = Inode(Kind.HARD_LINK, inode.mode, inode.uid, inode.gid, inode.mtime, target=top + path)
            yield _header(top + other_path, link)
    yield END


def _header(path: bytes, inode: Inode) -> bytes:
    # Owners go by number alone: sqfstar would look names up in the host's /etc/passwd.
    header = tarfile.TarInfo(path.decode("latin-1"))
    header.type = inode.kind.value
    header.mode, header.uid, header.gid = inode.mode, inode.uid, inode.gid
    header.mtime, header.size = inode.mtime, inode.size
    header.linkname = inode.target.decode("latin-1")
    header.devmajor, header.devminor = inode.device
    # GNU's long names, since sqfstar 4.5 strips the leading "/" or "../" from a symlink's target in pax.
    return header.tobuf(tarfile.GNU_FORMAT, "latin-1")


def _xattr_header(xattrs: Iterable[tuple[bytes, bytes]]) -> bytes:
    records = b"".join(_pax_record(b"SCHILY.xattr." + name, value) for name, value in xattrs)
    header = tarfile.TarInfo("xattrs")
    header.type, header.size = tarfile.XHDTYPE, len(records)
    return header.tobuf(tarfile.USTAR_FORMAT) + records + padding(len(records))


def _pax_record(key: bytes, value: bytes) -> bytes:
    body = b" %s=%s\n" % (key, value)
    digits = len(str(len(body) + len(str(len(body)))))  # the length counts its own digits
    return b"%d%s" % (len(body) + digits, body)


def padding(size: int) -> bytes:
    return bytes(-size % tarfile.BLOCKSIZE)
