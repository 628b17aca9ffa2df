"""Reads untrusted, possibly compressed tar data once, front to back, without extracting it."""

import bz2
import contextlib
import gzip
import hashlib
import io
import lzma
import re
import tarfile
import zlib
from collections.abc import Iterator
from typing import IO, Any, Self, cast

import zstandard

from agent.images import limits
from swarm.errors import InvalidInput

MAGIC_BYTES = 16  # enough for `compression_of`

_CHUNK_BYTES = 1 << 18
_MAGIC = {
    "gzip": re.compile(rb"\x1f\x8b\x08"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),  # a frame, or a skippable one
    "xz": re.compile(rb"\xfd7zXZ\x00"),
    "bzip2": re.compile(rb"BZh[1-9]1AY&SY"),
}


def compression_of(head: bytes) -> str | None:
    return next((name for name, magic in _MAGIC.items() if magic.match(head)), None)


def begins_as_tar(source: IO[bytes]) -> bool:
    with contextlib.suppress(InvalidInput):
        stream = TarStream(source, "", limit=limits.UNPACKED_BYTES, needs_end_marker=False)
        return next(stream.members(), None) is not None
    return False


class TarStream:
    """`subject` starts each error's sentence.

    With `needs_end_marker` off, the data may stop right after the last file, as some image builders
    leave it. Only a digest can then tell that nothing is missing.
    """

    def __init__(self, source: IO[bytes], subject: str, *, limit: int, needs_end_marker: bool) -> None:
        self._subject = subject
        self._needs_end_marker = needs_end_marker
        self._limit = limit
        self._claimed = 0
        head = source.read(MAGIC_BYTES)
        self._empty = not head
        self._plain = _PlainBytes(_decompressed(head, source), limit, padded=not needs_end_marker)

    @property
    def digest(self) -> str:
        """Of the decompressed data, once `members` is exhausted."""
        return f"sha256:{self._plain.hasher.hexdigest()}"

    @property
    def unpacked_bytes(self) -> int:
        return max(self._plain.length, self._claimed)

    def members(self) -> Iterator[tuple[tarfile.TarInfo, Iterator[bytes]]]:
        """Each member with its content, which can be read until the next member is asked for."""
        with self._explaining_errors():
            tar = tarfile.TarFile(
                fileobj=cast(IO[bytes], self._plain),
                tarinfo=_StrictHeader,
                encoding="utf-8",
                errors="surrogateescape",
            )
            while (member := tar.next()) is not None:
                cast(Any, tar).members.clear()  # tarfile would keep every header
                if member.size < 0:
                    raise tarfile.ReadError("a file has a negative size")
                # Counted apart from the stream's length, which leaves out the holes of sparse files.
                self._claimed += member.size
                if self._claimed > self._limit:
                    raise _TooLarge
                yield member, self._content(tar, member)
            if self._needs_end_marker and self._empty:
                raise InvalidInput(f"{self._subject} is empty; make one with `docker save`")
            if self._needs_end_marker and self._plain.tell() < tar.offset + tarfile.BLOCKSIZE:
                raise EOFError
            while self._plain.read(_CHUNK_BYTES):  # checksums cover what follows the last member too
                pass

    def _content(self, tar: tarfile.TarFile, member: tarfile.TarInfo) -> Iterator[bytes]:
        with self._explaining_errors():
            if member.isreg() and (file := tar.extractfile(member)):
                while chunk := file.read(_CHUNK_BYTES):
                    yield chunk

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except _TooLarge:
            raise InvalidInput(
                f"{self._subject} unpacks to more than the limit ({limits.UNPACKED_BYTES // limits.GIB} GiB "
                f"an image, {limits.ARCHIVE_BYTES // limits.GIB} GiB an archive); keep bulk data outside it"
            ) from None
        except _NotTar:
            raise InvalidInput(
                f"{self._subject} is not a tar file; load the output of `docker save`, or an OCI archive"
            ) from None
        except (
            # What tarfile lets escape from malformed sparse maps and endless chains of headers.
            *(ValueError, IndexError, OverflowError, RecursionError),
            *(tarfile.TarError, EOFError, OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError),
        ) as error:
            if isinstance(error, OSError) and error.errno is not None:  # the disk's fault, not the data's
                raise
            cut_short = isinstance(error, EOFError) or self._plain.ended
            fault = "truncated" if cut_short else f"damaged ({' '.join(str(error).split())[:100]})"
            raise InvalidInput(f"{self._subject} is {fault}; save or copy the image again") from None


class _TooLarge(Exception):
    pass


class _NotTar(Exception):
    pass


class _StrictHeader(tarfile.TarInfo):
    """tarfile takes a damaged header for the end of the archive, and would drop the rest in silence."""

    __slots__ = ()

    @classmethod
    def fromtarfile(cls, tar: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(tar)
        except tarfile.HeaderError as error:
            if isinstance(error, tarfile.EOFHeaderError | tarfile.EmptyHeaderError):  # type: ignore[attr-defined]
                raise tarfile.EOFHeaderError from None  # type: ignore[attr-defined]
            if tar.fileobj.tell() <= tarfile.BLOCKSIZE and tar.offset == 0:
                raise _NotTar from None
            raise tarfile.ReadError(str(error)) from None


class _PlainBytes:
    """The decompressed data as tarfile needs it: hashed, bounded, and able to seek forwards."""

    def __init__(self, source: io.BufferedIOBase, limit: int, *, padded: bool) -> None:
        self.hasher = hashlib.sha256()
        self.length = 0
        self.ended = False
        self._source = source
        self._limit = limit
        self._padded = padded
        self._position = 0

    def read(self, size: int) -> bytes:
        # Content is read in smaller pieces, so only a header can ask for this much.
        if not 0 <= size <= limits.TAR_HEADER_BYTES:
            raise tarfile.ReadError(f"a header exceeds {limits.TAR_HEADER_BYTES} bytes")
        data = self._source.read(size)
        self.hasher.update(data)
        self.length += len(data)
        if self.length > self._limit:
            raise _TooLarge
        if len(data) < size:
            self.ended = True
            if self._padded:
                data += bytes(min(size - len(data), -(self._position + len(data)) % tarfile.BLOCKSIZE))
        self._position += len(data)
        return data

    def seek(self, position: int) -> None:
        if position < self._position:
            raise tarfile.ReadError("a header points backwards")
        while self._position < position:
            if not self.read(min(position - self._position, _CHUNK_BYTES)):
                raise EOFError

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back. A pipe cannot seek, and `peek` may return too few."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _decompressed(head: bytes, rest: IO[bytes]) -> io.BufferedIOBase:
    whole = io.BufferedReader(_Rejoined(head, rest), 1 << 16)
    match compression_of(head):
        case "gzip":
            return gzip.GzipFile(fileobj=whole)
        case "xz":
            return lzma.LZMAFile(whole)
        case "bzip2":
            return bz2.BZ2File(whole)
        case "zstd":
            decompressor = zstandard.ZstdDecompressor(max_window_size=2 * limits.GIB)  # `zstd --long=31`
            return io.BufferedReader(cast(Any, decompressor.stream_reader(whole, read_across_frames=True)))
    return whole
