import asyncio
import hashlib
import struct

import cbor2
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.backup import read_backup, write_backup
from agent.images.store import BlobStore
from swarm.commands.cluster import InitSwarm
from swarm.errors import InvalidInput
from tests.unit.swarm.world import World, blob, facts

CONTENTS = [b"manifest of app", b"rootfs of app"]
BLOBS = [blob(content) for content in CONTENTS]
PREAMBLE_BYTES = 55


async def put(store, content):
    async def chunks():
        yield content

    await store.receive(blob(content), chunks())


async def restore(content, store):
    reader = asyncio.StreamReader()
    reader.feed_data(content)
    reader.feed_eof()
    return await read_backup(reader.readexactly, store)


def files(directory):
    return sorted(path.read_bytes() for path in directory.rglob("*") if path.is_file())


async def back_up(world, directory):
    store = BlobStore(directory)
    for content in CONTENTS:
        await put(store, content)
    return b"".join([part async for part in write_backup(world.state.tables(), BLOBS, store)])


@pytest.fixture(scope="module")
def world():
    world = World(nodes=1)
    world.do(
        InitSwarm(node_id="n1", facts=facts("n1"), underlay_mtu=1500, signing_seed=b"s", join_secret=b"j")
    )
    return world


@pytest.fixture(scope="module")
def backup(world, tmp_path_factory):
    return asyncio.run(back_up(world, tmp_path_factory.mktemp("source")))


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Is not flushed, which would take most of the time here."""
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    return BlobStore(tmp_path)


async def test_a_backup_brings_back_the_state_and_the_images(world, backup, store, tmp_path):
    assert (await restore(backup, store)).tables() == world.state.tables()
    assert files(tmp_path) == CONTENTS


async def test_a_backup_cut_short_anywhere_is_refused_and_leaves_nothing(backup, store, tmp_path):
    for length in range(len(backup)):
        with pytest.raises(InvalidInput, match="cut short"):
            await restore(backup[:length], store)
        assert files(tmp_path) == []


async def test_a_flipped_bit_anywhere_is_refused_and_leaves_nothing(backup, store, tmp_path):
    for position in range(len(backup)):
        for bit in range(8) if position < PREAMBLE_BYTES else [position % 8]:
            damaged = bytearray(backup)
            damaged[position] ^= 1 << bit
            with pytest.raises(InvalidInput):
                await restore(damaged, store)
            assert files(tmp_path) == []


async def test_a_failed_restore_keeps_the_blobs_that_were_there_before(backup, store, tmp_path):
    await put(store, CONTENTS[0])
    with pytest.raises(InvalidInput, match="an image's checksum is wrong"):
        await restore(backup[:-1] + b"?", store)
    assert files(tmp_path) == CONTENTS[:1]


async def test_an_upload_that_is_abandoned_leaves_nothing(backup, store, tmp_path):
    reader, is_stalled = asyncio.StreamReader(), asyncio.Event()
    reader.feed_data(backup[:-1])

    async def read(size):
        if files(tmp_path):
            is_stalled.set()
        return await reader.readexactly(size)

    restoring = asyncio.create_task(read_backup(read, store))
    await is_stalled.wait()
    restoring.cancel()
    await asyncio.wait([restoring])
    assert files(tmp_path) == []


async def test_what_is_no_backup_of_a_swarm_is_named(backup, store, tmp_path):
    for content, message in {
        bytes(1024): "not an Ignite backup",
        backup[:14] + b"\x02" + backup[15:]: "has format 2, and this release reads 1",
        await back_up(World(), tmp_path / "alone"): "holds no swarm",
    }.items():
        with pytest.raises(InvalidInput, match=message):
            await restore(content, store)


values = st.recursive(
    st.none() | st.integers() | st.text() | st.binary(),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["tables", "blobs", "vms", 1]), inner),
    max_leaves=5,
)


@given(body=st.binary() | values.map(cbor2.dumps) | st.just(b"\x81" * 100_000))
def test_garbage_with_a_correct_checksum_is_refused(tmp_path_factory, body):
    preamble = b"IGNITE-BACKUP\n" + struct.pack(">BQ", 1, len(body)) + hashlib.sha256(body).digest()
    with pytest.raises(InvalidInput, match="damaged"):
        asyncio.run(restore(preamble + body, BlobStore(tmp_path_factory.getbasetemp() / "garbage")))
