"""Frames and tagged fields. init/wire.h and init/channel.c are the other side.

Running guests outlive agent upgrades: add numbers, never reuse one.
"""

import enum
import struct
import zlib
from collections.abc import Iterable

import msgspec

MAX_REQUEST_SIZE = 1 << 20
MAX_ANSWER_SIZE = 512 << 10
_MAX_ANSWER_FIELDS = 64

# SLIP's bytes. END never occurs inside a frame, so a reader can join the stream anywhere.
_END, _ESCAPE = b"\xc0", b"\xdb"
_ESCAPED_END, _ESCAPED_ESCAPE = b"\xdb\xdc", b"\xdb\xdd"
_FIELD = struct.Struct("<BI")
_CHECKSUM = struct.Struct("<I")


class Kind(enum.IntEnum):
    HELLO = 1
    BOOT = 2
    EXEC = 3
    READ = 4
    ACKNOWLEDGE = 5
    DETACH = 6
    WRITE = 7
    CLOSE_INPUT = 8
    SIGNAL = 9
    RELEASE = 10
    SET_CLOCK = 11
    CONFIGURE = 12
    FREEZE = 13
    SOCKETS = 14
    RESIZE = 15
    RENEW = 16
    DONE = 128
    FAILED = 129


class Tag(enum.IntEnum):
    REQUEST = 1
    VERSION = 2
    BOOTED = 3
    PROCESS = 4
    OFFSET = 5
    DATA = 6
    SIGNAL = 7
    TIME = 8
    ERROR = 9
    TEXT = 10
    EXIT_CODE = 11
    ARGUMENT = 12
    VARIABLE = 13
    WORKDIR = 14
    USER = 15
    STDIN = 16
    HOSTNAME = 17
    ENTROPY = 18
    FILE = 19
    PATH = 20
    INTERFACE = 21
    MAC = 22
    MTU = 23
    ADDRESS = 24
    NETMASK = 25
    GATEWAY = 26
    ON_LINK = 27
    MOUNT = 28
    TYPE = 29
    SOURCE = 30
    READ_ONLY = 31
    SEED = 32
    SIZE = 33
    OWNER = 34
    GROUP = 35
    MODE = 36
    CARD = 37
    IDLE = 39
    LEVEL = 40
    TTY = 41
    ROWS = 42
    COLUMNS = 43
    WHOLE_GROUP = 44
    FROZEN = 45
    COUNT = 46
    WRITER = 47
    JOB = 48
    FOLLOW_LINK = 49
    KEEP_OWNERS = 50
    ONE_ITEM = 51
    BOOT_ID = 52


Field = tuple[Tag, int | bytes]


class Message(msgspec.Struct, frozen=True):
    """An absent field reads as empty, or as 0."""

    kind: int
    fields: dict[int, bytes]

    def data(self, tag: Tag) -> bytes:
        return self.fields.get(tag, b"")

    def number(self, tag: Tag) -> int:
        return int.from_bytes(self.data(tag)[:8], "little")

    def text(self, tag: Tag) -> str:
        return printable(self.data(tag)[:500])


def printable(untrusted: bytes) -> str:
    """One line that cannot steer a terminal."""
    return "".join(c if c.isprintable() else "?" for c in untrusted.decode(errors="replace"))


def encode_fields(fields: Iterable[Field]) -> bytes:
    parts = []
    for tag, value in fields:
        content = value.to_bytes(8, "little") if isinstance(value, int) else value
        parts += [_FIELD.pack(tag, len(content)), content]
    return b"".join(parts)


def encode_frame(kind: int, fields: bytes) -> bytes:
    body = bytes([kind]) + fields
    body += _CHECKSUM.pack(zlib.crc32(body))
    return _END + body.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_END, _ESCAPED_END) + _END


def _decode_frame(escaped: bytes) -> Message | None:
    frame = escaped.replace(_ESCAPED_END, _END).replace(_ESCAPED_ESCAPE, _ESCAPE)
    body, checksum = frame[: -_CHECKSUM.size], frame[-_CHECKSUM.size :]
    if not body or _CHECKSUM.pack(zlib.crc32(body)) != checksum:
        return None
    fields = {}
    position = 1
    for _ in range(_MAX_ANSWER_FIELDS):
        if position + _FIELD.size > len(body):
            break
        tag, size = _FIELD.unpack_from(body, position)
        position += _FIELD.size + size
        fields[tag] = body[position - size : position]
    return Message(body[0], fields) if position == len(body) else None


class FrameDecoder:
    """Finds the messages in a stream. Each stretch that is damaged or too long is reported as None."""

    def __init__(self) -> None:
        self._partial = bytearray()

    def feed(self, chunk: bytes) -> list[Message | None]:
        *endings, rest = chunk.split(_END)
        if endings:
            endings[0] = bytes(self._partial) + endings[0]
            self._partial.clear()
        self._partial += rest
        found = [_decode_frame(frame) for frame in endings if frame]
        if len(self._partial) > MAX_ANSWER_SIZE:
            self._partial.clear()
            found.append(None)
        return found
