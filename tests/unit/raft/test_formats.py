"""The store, and the bytes on disk and on the wire."""

import asyncio
import contextlib
import fcntl
import os

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from swarm.errors import Conflict, HostError
from swarm.frames import BrokenStream
from swarm.raft import DamagedStore
from swarm.raft.messages import FRAMING, Append, Envelope, ProtocolViolation
from swarm.raft.records import Entry, Kind, Membership, Point, Record, Snapshot, Vote, pack
from swarm.raft.store import Store, decode_file
from tests.unit.raft.network import Network

VOTE = Vote(7, 2, "A")


def entry(position, term=1, payload=b"command"):
    return Entry(pack(Kind.COMMAND, position, payload), position, term)


def fill(directory, *records):
    with contextlib.closing(Store(directory)) as store:
        store.load(founder=None)
        for record in records:
            store.write(record)
    return (directory / "log").read_bytes()


def load(directory):
    with contextlib.closing(Store(directory)) as store:
        return store.load(founder=None)


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    """A file with three entries, the offset of its last record, and the offset of that record's end."""
    directory = tmp_path_factory.mktemp("store")
    last = decode_file(fill(directory, Record(VOTE, 0, [entry(1)]), Record(VOTE, 1, [entry(2)])))[1]
    content = fill(directory, Record(VOTE, 2, [entry(3)]))
    return content, last, decode_file(content)[1]


def test_later_records_overwrite_entries_and_grow_the_file(tmp_path):
    large = entry(2, term=2, payload=bytes(range(256)) * 4096)
    fill(tmp_path, Record(Vote(7, 1), 0, [entry(1), entry(2), entry(3)]), Record(VOTE, 1, [large]))
    assert load(tmp_path) == Record(VOTE, 1, [entry(1), large], Snapshot())


def test_a_snapshot_replaces_the_file_and_a_half_made_one_is_removed(tmp_path):
    snapshot = Snapshot(Point(5, 1, Membership(frozenset("A"))), b"state")
    old = Record(VOTE, 0, [entry(1, payload=b"old")])
    assert b"old" not in fill(
        tmp_path, old, Record(VOTE, 5, [entry(6)], snapshot), Record(VOTE, 6, [entry(7)])
    )
    (tmp_path / ".log.0123abcd.draft").write_bytes(b"half")
    assert load(tmp_path) == Record(VOTE, 6, [entry(6), entry(7)], snapshot)
    assert [path.name for path in tmp_path.iterdir()] == ["log"]


def test_records_are_written_synchronously(tmp_path, monkeypatch):
    flags, pwrite = [], os.pwrite

    def watched(file, data, offset):
        flags.append(fcntl.fcntl(file, fcntl.F_GETFL) & os.O_DSYNC)
        return pwrite(file, data, offset)

    monkeypatch.setattr(os, "pwrite", watched)
    fill(tmp_path, Record(VOTE, 0, [entry(1)]))
    assert flags == [os.O_DSYNC]


def test_a_write_torn_anywhere_is_dropped_and_the_store_goes_on(tmp_path, sample):
    content, last, end = sample
    for tear in range(last + 1, end):
        for lost in (slice(tear, end), slice(last, tear)):
            torn = bytearray(content)
            torn[lost] = bytes(lost.stop - lost.start)
            if torn != content:
                (tmp_path / "log").write_bytes(torn)
                fill(tmp_path, Record(VOTE, 2, []))
                assert load(tmp_path).entries == [entry(1), entry(2)]


def test_a_flipped_bit_before_the_last_record_is_always_noticed(sample):
    content, last, _ = sample
    for offset in range(last):
        flipped = bytearray(content)
        flipped[offset] ^= 1 << offset % 8
        with pytest.raises((ValueError, HostError)):
            decode_file(bytes(flipped))


def test_a_file_cut_short_is_always_noticed(tmp_path, sample):
    content, _, end = sample
    for size in range(end + 1):
        (tmp_path / "log").write_bytes(content[:size])
        with pytest.raises(DamagedStore):
            load(tmp_path)


@given(offset=st.integers(0, 250), noise=st.binary(min_size=1, max_size=40))
def test_noise_never_yields_entries_that_were_not_written(sample, offset, noise):
    content = sample[0]
    with contextlib.suppress(ValueError, HostError):
        entries = decode_file(content[:offset] + noise + content[offset + len(noise) :])[0].entries
        assert entries == [entry(1), entry(2), entry(3)][: len(entries)]


def test_a_later_format_is_not_called_damage(tmp_path, sample):
    (tmp_path / "log").write_bytes(sample[0][:11] + b"\x02" + sample[0][12:])
    with pytest.raises(HostError, match=r"format 2.*upgrade"):
        load(tmp_path)


def test_a_store_has_one_user(tmp_path):
    with contextlib.closing(Store(tmp_path)), pytest.raises(Conflict, match="in use"):
        Store(tmp_path)


def test_stored_format_1_stays_readable():
    content = bytes.fromhex(
        "49474e524146540a0000000102507e93d7037d110000002f48a19d50"
        "94930702a141059193c410000000000000000006636f6d6d616e640601929305019291a14191a142c4057374617465"
    )
    snapshot = Snapshot(Point(5, 1, Membership(frozenset("A"), frozenset("B"))), b"state")
    assert decode_file(content + bytes(16))[0] == Record(VOTE, 5, [entry(6)], snapshot)


def read_frame(data):
    async def read():
        reader = asyncio.StreamReader()
        reader.feed_data(data)
        reader.feed_eof()
        return await FRAMING.read(reader)

    return asyncio.run(read())


def frame(value):
    body = msgspec.msgpack.encode(value)
    return b"\x01" + len(body).to_bytes(4) + body


def test_wire_format_1_stays_readable_and_can_gain_fields():
    append = [7, 3, 5, 1, 4, [[b"\0\0\0\0\0\0\0\0\x06command", 6, 1]], "a later release's field"]
    assert read_frame(frame([1, 7, 2, append])) == Envelope(7, 2, Append(3, 5, 1, 4, [entry(6)]))


numbers = st.integers(0, 9) | st.sampled_from([-1, 2**62 - 1, 2**64 - 1])
entries = st.lists(st.tuples(st.binary(max_size=12), numbers, numbers), max_size=2)
fields = st.lists(numbers | entries | st.binary(max_size=4), max_size=6)
messages = st.one_of(
    st.builds(lambda tag, rest: [tag, *rest], st.integers(0, 14), fields),
    st.tuples(st.integers(1, 13), numbers, numbers, numbers, numbers, entries),
)


@given(st.lists(st.tuples(st.sampled_from(["AB", "BA"]), st.integers(1, 3), messages), max_size=8))
def test_any_frame_is_handled_or_refused(frames):
    network = Network("AB").form("AB")
    for (sender, receiver), term, message in frames:
        core = network.nodes[receiver].core
        with contextlib.suppress(BrokenStream, ProtocolViolation):
            core.receive(sender, read_frame(frame([1, 1, term, message])))
        assert core.step().wake_in > 0
