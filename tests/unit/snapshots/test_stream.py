"""QEMU's migration stream, taken apart and put together. The cluster tests do that with QEMU's own."""

import contextlib
import io
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.qemu.stream import PAGE, BrokenOff, join_stream, split_stream
from agent.snapshots.differences import compare
from swarm.errors import HostError

PAGES = 24
SIZE = PAGES * PAGE
ID = (2).to_bytes(4)
END = (0x10).to_bytes(8) + b"\x7e" + ID
DEVICES = b"\x04the devices"
# A stretch of pages in one block, each full of one value.
stretches = st.tuples(
    st.sampled_from([b"microvm.ram"] * 4 + [b"bios"]),
    st.integers(0, PAGES - 1),
    st.integers(1, PAGES),
    st.integers(0, 2),
)
rounds = st.lists(st.lists(stretches, max_size=5), min_size=1, max_size=4)


def stream_of(sections):
    """With the memory that it leaves."""
    memory, last = bytearray(SIZE), None
    content = b"QEVM\0\0\0\3\7\0\0\0\7microvm\1" + ID + b"\3ram\0\0\0\0\0\0\0\4" + (2 * SIZE | 4).to_bytes(8)
    content += b"\x0bmicrovm.ram" + SIZE.to_bytes(8) + b"\4bios" + SIZE.to_bytes(8) + END
    for number, section in enumerate(sections, 1):
        content += (b"\x08\0\x0b\0\0\3" if number == len(sections) else b"\2") + ID
        for block, first, count, value in section:
            for address in range(first * PAGE, min(PAGES, first + count) * PAGE, PAGE):
                content += (address | (8 if value else 2) | 0x20 * (block == last)).to_bytes(8)
                content += b"" if block == last else bytes([len(block)]) + block
                content += bytes([value]) * (PAGE if value else 1)
                last = block
                if block != b"bios":
                    memory[address : address + PAGE] = bytes([value]) * PAGE
        content += END
    return content + DEVICES, memory


def split(content, at_a_time=1 << 20):
    memory, file = bytearray(SIZE), io.BytesIO(content)

    def write(address, data):
        assert address + len(data) <= SIZE
        memory[address : address + len(data)] = data

    source = SimpleNamespace(recv_into=lambda buffer: file.readinto(buffer[:at_a_time]))
    return split_stream(source, SIZE, write), memory


@given(rounds, st.sampled_from([100, 5000, 1 << 20]))
def test_the_memory_comes_out_and_goes_back_in(sections, at_a_time):
    content, memory = stream_of(sections)
    state, found = split(content, at_a_time)
    assert found == memory
    assert state.endswith(DEVICES)
    joined = io.BytesIO()
    runs = ((start, bytes(memory[start : start + 4 * PAGE])) for start in range(0, SIZE, 4 * PAGE))
    join_stream(SimpleNamespace(sendall=joined.write), state, runs)
    assert split(joined.getvalue()) == (state, memory)


@given(rounds, st.integers(0, 300), st.integers(0, 255))
def test_a_mangled_stream_never_writes_beyond_the_memory(sections, place, value):
    content = bytearray(stream_of(sections)[0])
    content[place % len(content)] = value
    with contextlib.suppress(HostError):
        split(bytes(content))


def test_a_stream_that_breaks_off_is_no_snapshot():
    with pytest.raises(BrokenOff):
        split(stream_of([[(b"microvm.ram", 0, 8, 1)]])[0][:-5000])


def test_listings_are_compared_by_path():
    before = b"1 /gone\0" + b"1 /a b\0" + b"1 /same\0" + b"1 /etc/hosts\0"
    after = b"2 /a b\0" + b"1 /same\0" + b"1 /\xff\0" + b"2 /etc/hosts\0"
    changes = [(change.kind, change.path) for change in compare(before, after)]
    assert changes == [("changed", "/a b"), ("deleted", "/gone"), ("added", "/\\xff")]
