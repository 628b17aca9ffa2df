import asyncio
import contextlib
import struct

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from swarm.frames import BrokenStream, Framing


class Note(msgspec.Struct, tag=True):
    text: str
    data: bytes = b""


FRAMING = Framing("test", Note, version=3, max_size=1 << 16)
notes = st.builds(Note, st.text(), st.binary())


def read(content, count=1):
    async def from_stream():
        reader = asyncio.StreamReader()
        reader.feed_data(content)
        reader.feed_eof()
        return [await FRAMING.read(reader) for _ in range(count)]

    return asyncio.run(from_stream())


def frame(body, version=3):
    return struct.pack(">BI", version, len(body)) + body


@given(st.lists(notes, max_size=5))
def test_messages_arrive_as_they_were_sent(messages):
    assert read(b"".join(map(FRAMING.encode, messages)), len(messages)) == messages


@given(notes, st.integers(min_value=0))
def test_a_frame_that_is_cut_short_is_a_closed_connection(note, cut):
    content = FRAMING.encode(note)
    with pytest.raises(BrokenStream, match="connection was closed"):
        read(content[: cut % len(content)])


@given(notes, st.integers(min_value=0), st.binary(min_size=1, max_size=4))
def test_a_damaged_frame_is_a_message_or_a_broken_stream(note, position, damage):
    content = bytearray(FRAMING.encode(note))
    position %= len(content)
    content[position : position + len(damage)] = damage
    with contextlib.suppress(BrokenStream):
        assert isinstance(read(content)[0], Note)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (frame(b"", version=4), "speaks test version 4, and this side 3"),
        (struct.pack(">BI", 3, 65537), "65537 bytes exceeds 65536"),
        (frame(b"\x81\xa1x" + b"\x91" * 60_000), "malformed"),
        (frame(b"\x81\xa4text\xa1\xff"), "malformed"),
    ],
    ids=["version", "size", "depth", "encoding"],
)
def test_a_bad_frame_is_named(content, message):
    with pytest.raises(BrokenStream, match=message):
        read(content)


def test_a_field_from_a_later_release_is_ignored():
    assert read(frame(msgspec.msgpack.encode({"type": "Note", "text": "a", "later": 1}))) == [Note("a")]
