"""Writes a merged tree as a squashfs, through sqfstar. It sees only tar headers that are written here."""

import contextlib
import errno
import functools
import os
import subprocess
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from agent.images.layers import MergedFile
from agent.images.lifetime import die_with_parent
from agent.images.reroot import reroot
from agent.images.tree import Inode, Kind
from swarm.errors import HostError
from swarm.host.tools import find_tool

_MAX_PROCESSORS = 8
_TOP = b"top/"  # holds the whole tree, until `reroot` makes it the root


def write_squashfs(destination: Path, files: Iterable[MergedFile]) -> None:
    # In memory, so that a complaint about a full disk has somewhere to go.
    with os.fdopen(os.memfd_create("sqfstar"), "w+b") as log:
        with (
            contextlib.suppress(BrokenPipeError),  # its status and its log say why
            subprocess.Popen(
                [find_tool("sqfstar"), *_options(), destination],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env={},  # SOURCE_DATE_EPOCH would change the result, and a locale the messages
                preexec_fn=functools.partial(die_with_parent, os.getpid()),
            ) as process,
        ):
            assert process.stdin is not None
            process.stdin.writelines(tar_of(files, _TOP))
        if process.returncode != 0:
            log.seek(0)
            reason = " ".join(log.read().decode(errors="replace").split())[-400:]
            for number in (errno.ENOSPC, errno.EDQUOT):
                if os.strerror(number) in reason:
                    raise OSError(number, reason)
            raise HostError(f"sqfstar failed with status {process.returncode}: {reason}")
    reroot(destination)


def _options() -> list[str]:
    return [
        # The guest decompresses, perhaps on an emulated CPU, and LZ4 asks the least of it.
        # Its high-compression mode would save a tenth of the size, for some thirty times the work here.
        *("-comp", "lz4"),
        "-no-duplicates",  # the search is quadratic in the number of files that share a size
        *("-mkfs-time", "0"),
        "-noI",  # `reroot` edits the inode table
        # Left alone, it takes a quarter of the machine's memory. Neither setting changes the result.
        *("-mem", "256M", "-processors", str(min(len(os.sched_getaffinity(0)), _MAX_PROCESSORS))),
        *("-exit-on-error", "-quiet", "-no-progress"),
    ]


def tar_of(files: Iterable[MergedFile], top: bytes = b"") -> Iterator[bytes]:
    for (path, *other_paths), inode, content in files:
        if inode.xattrs:
            yield _xattr_header(inode.xattrs)
        yield _header(top + path, inode)
        yield from content
        yield _padding(inode.size)
        for other_path in other_paths:
            link = Inode(Kind.HARD_LINK, inode.mode, inode.uid, inode.gid, inode.mtime, target=top + path)
            yield _header(top + other_path, link)
    yield bytes(2 * tarfile.BLOCKSIZE)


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
    return header.tobuf(tarfile.USTAR_FORMAT) + records + _padding(len(records))


def _pax_record(key: bytes, value: bytes) -> bytes:
    body = b" %s=%s\n" % (key, value)
    digits = len(str(len(body) + len(str(len(body)))))  # the length counts its own digits
    return b"%d%s" % (len(body) + digits, body)


def _padding(size: int) -> bytes:
    return bytes(-size % tarfile.BLOCKSIZE)
