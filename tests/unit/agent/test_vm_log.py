import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.vms import log as vm_log
from agent.vms.log import BOOT, EXIT, FILES_KEPT, STDERR, STDOUT, Record, VmLog, decode, encode
from swarm.errors import Unavailable

records = st.builds(
    Record, st.integers(1, 4), st.integers(0, 2**63 - 1), st.integers(0, 2**64 - 1), st.binary()
)
LINES = [Record(STDOUT, 1000 + number, 10 * number, b"line %02d\n" % number) for number in range(1, 31)]
SIZE = len(encode(LINES[:1]))


@pytest.fixture
def small_files(monkeypatch):
    monkeypatch.setattr(vm_log, "FILE_BYTES", 3 * SIZE)
    monkeypatch.setattr(vm_log, "READER_GRACE", 0)


async def opened(directory, lines=()):
    directory.mkdir(exist_ok=True)
    log = VmLog(directory)
    await log.recover()
    for line in lines:
        await log.append(encode([line]))
    return log


async def parts(log, cursor=0):
    while (part := await log.read(cursor))[1]:
        yield part
        cursor = part[0] + len(part[1])


async def read_all(log, cursor=0):
    return [record async for _, content in parts(log, cursor) for record in decode(content)]


@given(st.lists(records), st.binary())
def test_records_are_read_back_up_to_any_garbage(written, garbage):
    assert decode(encode(written) + garbage) == written


def test_a_flipped_bit_hides_its_record_and_those_after_it():
    content = encode(LINES[:3])
    for bit in range(8 * len(content)):
        damaged = bytearray(content)
        damaged[bit // 8] ^= 1 << bit % 8
        assert decode(bytes(damaged)) == LINES[: bit // 8 // SIZE]


@pytest.mark.parametrize("filler", [b"", bytes(100)], ids=["cut", "zeroed"])
@pytest.mark.parametrize("whole", [0, 1, 3])
async def test_a_torn_tail_is_cut_off_and_the_log_goes_on(tmp_path, small_files, whole, filler):
    for kept in range(SIZE):
        directory = tmp_path / str(kept)
        await opened(directory, LINES[: whole + 1])
        newest = max(directory.iterdir())
        newest.write_bytes(newest.read_bytes()[: kept - SIZE] + filler)
        log = await opened(directory)
        assert (log.end, log.guest_offset) == (whole * SIZE, 10 * whole)
        await log.append(encode(LINES[whole:5]))
        assert await read_all(await opened(directory)) == LINES[:5]


async def test_rotation_bounds_the_log_and_a_slow_reader_sees_the_gap(tmp_path, small_files):
    log = await opened(tmp_path, LINES)
    first_kept = len(LINES) - 3 * FILES_KEPT
    assert len(list(tmp_path.iterdir())) == FILES_KEPT
    assert (await log.read(SIZE))[0] == first_kept * SIZE
    assert await read_all(log) == await read_all(await opened(tmp_path)) == LINES[first_kept:]


async def test_a_cursor_means_the_same_in_a_copy_even_if_the_source_rotates_meanwhile(tmp_path, small_files):
    source, copy = await opened(tmp_path / "source", LINES[:2]), await opened(tmp_path / "copy")
    await copy.append(*reversed(await source.read(0)))
    for line in LINES[2:19]:
        await source.append(encode([line]))
    async for cursor, content in parts(source, copy.end):
        await copy.append(content, cursor)
    copy = await opened(tmp_path / "copy")
    assert (copy.end, copy.guest_offset) == (source.end, source.guest_offset)
    await copy.append(encode(LINES[19:20]))
    for index in range(9, 20):
        assert await read_all(copy, index * SIZE) == LINES[index:20]


async def test_reads_hold_whole_records(tmp_path, monkeypatch):
    monkeypatch.setattr(vm_log, "_READ_BYTES", 2 * SIZE + 5)
    log = await opened(tmp_path, LINES[:5])
    assert [content async for _, content in parts(log)] == [encode(LINES[i:5][:2]) for i in (0, 2, 4)]


async def test_the_exit_code_outlasts_the_agent(tmp_path):
    assert (await opened(tmp_path, LINES[:1])).exit_code is None
    await opened(tmp_path, [Record(EXIT, 0, 11, b"137")])
    assert (await opened(tmp_path)).exit_code == 137


async def followed(log, cursor=0):
    return [record async for _, content in log.follow(cursor) for record in decode(content)]


async def is_stuck(task):
    return not (await asyncio.wait([task], timeout=0.1))[0]


async def write(log, lines):
    for line in lines:
        await log.append(encode([line]))


async def test_a_follower_is_counted_and_told_when_the_log_leaves(tmp_path):
    log = await opened(tmp_path, LINES[:1])
    follower = asyncio.create_task(followed(log))
    assert await is_stuck(follower)
    assert log.readers == 1
    log.close()
    with pytest.raises(Unavailable):
        await follower
    assert log.readers == 0


async def test_a_follower_ends_with_its_run_though_the_next_has_begun(tmp_path):
    log, ending = await opened(tmp_path, LINES[:1]), Record(EXIT, 0, 99, b"3")
    slow = log.follow(0)
    await anext(slow)
    await write(log, [LINES[1], ending])
    log.complete()
    first_end = log.end
    await log.begin_run()
    assert (log.is_complete, log.exit_code, log.guest_offset) == (False, None, 0)
    await write(log, LINES[2:3])
    assert [record async for _, content in slow for record in decode(content)] == [LINES[1], ending]
    assert await log.find_run() == first_end
    second = asyncio.create_task(followed(log, first_end))
    assert await is_stuck(second)
    log.complete()
    assert [record.kind for record in await second] == [BOOT, STDOUT]


async def test_a_stalled_follower_does_not_hold_the_writer_back(tmp_path, small_files):
    log = await opened(tmp_path, LINES[:1])
    parts = log.follow(0)
    await anext(parts)
    await write(log, LINES[1:])
    assert (await anext(parts))[0] > SIZE


async def test_a_hold_keeps_the_writer_waiting_until_it_ends(tmp_path, small_files):
    log = await opened(tmp_path)
    with log.hold(0):
        writing = asyncio.create_task(write(log, LINES))
        assert await is_stuck(writing)
        assert log.readers == 1
    await writing


async def test_a_reader_that_comes_in_time_and_holds_loses_nothing(tmp_path, small_files, monkeypatch):
    monkeypatch.setattr(vm_log, "READER_GRACE", 3600)
    log, seen = await opened(tmp_path), []
    writing = asyncio.create_task(write(log, LINES))
    writing.add_done_callback(lambda _: log.complete())
    assert await is_stuck(writing)
    with log.hold(0) as move:
        assert await is_stuck(writing)
        async for cursor, content in log.follow(0):
            seen += decode(content)
            move(cursor + len(content))
    assert seen == LINES


@given(st.lists(st.text("ab\n", min_size=1, max_size=9), max_size=12), st.integers(0, 12))
async def test_the_tail_is_the_last_lines_however_they_were_written(tmp_path_factory, pieces, count):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vm_log, "FILE_BYTES", 4 * SIZE)
        patch.setattr(vm_log, "READER_GRACE", 0)
        written = [Record((STDOUT, STDERR)[i % 2], 0, 0, piece.encode()) for i, piece in enumerate(pieces)]
        log = await opened(tmp_path_factory.mktemp("tail"), [*written, Record(EXIT, 0, 0, b"0")])
    cursor, skip = await log.find_tail(count)
    tail = b"".join(record.data for record in await read_all(log, cursor) if record.kind != EXIT)[skip:]
    lines = "".join(pieces).encode().splitlines(keepends=True)
    assert tail == b"".join(lines[max(0, len(lines) - count) :])
