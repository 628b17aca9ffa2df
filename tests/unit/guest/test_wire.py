import re
import struct
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.guest import CONTRACT_VERSION, Exit, Output, wire
from agent.guest.records import RecordDecoder
from agent.guest.wire import FrameDecoder, Kind, Message, Tag, encode_fields, encode_frame

awkward_bytes = st.lists(st.sampled_from(b"\xc0\xdb\xdc\xdd\0a"), max_size=40).map(bytes)
messages = st.builds(
    Message, st.integers(0, 255), st.dictionaries(st.integers(0, 255), awkward_bytes, max_size=8)
)


def framed(message):
    return encode_frame(message.kind, encode_fields(message.fields.items()))


def pieces(stream, size):
    return [(start, stream[start : start + size]) for start in range(0, len(stream), size)]


def record(kind, content):
    return struct.pack("<BqI", kind, 5, len(content)) + content


def test_init_and_the_host_agree_on_every_number():
    header = (Path(wire.__file__).parent / "init/wire.h").read_text()
    for prefix, names in (("KIND", Kind), ("TAG", Tag)):
        in_c = {name: int(number) for name, number in re.findall(rf"{prefix}_(\w+) = (\d+)", header)}
        assert in_c == {member.name: member.value for member in names}
    assert f"#define CONTRACT_VERSION {CONTRACT_VERSION}\n" in header


@given(awkward_bytes, messages, st.integers(0, 200), st.lists(messages, max_size=4), st.integers(1, 50))
def test_frames_are_found_after_any_debris_in_any_pieces(debris, interrupted, cut, sent, piece_size):
    stream = debris + framed(interrupted)[:-2][:cut] + b"".join(map(framed, sent))
    decoder = FrameDecoder()
    found = [message for _, piece in pieces(stream, piece_size) for message in decoder.feed(piece)]
    assert [message for message in found if message is not None] == sent


@given(messages, st.integers(0, 10_000), st.integers(0, 7))
def test_a_flipped_bit_is_noticed(message, position, bit):
    frame = bytearray(framed(message))
    frame[1 + position % (len(frame) - 2)] ^= 1 << bit
    assert not any(FrameDecoder().feed(bytes(frame)))


@given(st.binary(max_size=40))
def test_a_well_framed_body_is_read_whole_or_not_at_all(body):
    [message] = FrameDecoder().feed(encode_frame(Kind.DONE, body))
    assert message is None or all(value in body for value in message.fields.values())


def test_an_endless_frame_is_dropped():
    decoder = FrameDecoder()
    assert decoder.feed(bytes(wire.MAX_ANSWER_SIZE + 1)) == [None]
    assert decoder.feed(framed(Message(1, {}))) == [Message(1, {})]


def test_a_guests_text_cannot_steer_a_terminal():
    assert Message(1, {Tag.TEXT: b"a\n\x1b[2Jb"}).text(Tag.TEXT) == "a??[2Jb"


@given(st.lists(st.tuples(st.sampled_from([1, 2, 99]), st.binary(max_size=30))), st.integers(1, 60))
def test_records_know_their_end_however_they_arrive(written, piece_size):
    stream, expected = b"", []
    for kind, content in written:
        stream += record(kind, content)
        expected += [] if kind == 99 else [Output(kind, 5, content, 1000 + len(stream))]
    stream += record(3, struct.pack("<i", 137))
    decoder = RecordDecoder(1000)
    found = [
        each for start, piece in pieces(stream, piece_size) for each in decoder.feed(1000 + start, piece)
    ]
    assert found == [*expected, Exit(137, 1000 + len(stream))]


def test_a_jump_in_the_offset_discards_half_a_record():
    decoder = RecordDecoder(0)
    assert decoder.feed(0, record(1, b"old")[:-1]) == []
    assert decoder.feed(100, record(1, b"new")) == [Output(1, 5, b"new", 116)]


def test_an_oversized_record_is_refused_before_it_is_buffered():
    with pytest.raises(ValueError, match="record of"):
        RecordDecoder(0).feed(0, struct.pack("<BqI", 1, 0, 1 << 30))
