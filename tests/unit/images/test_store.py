import asyncio
import errno
import itertools
import os

import pytest

from agent.images import store as store_module
from agent.images.store import BlobStore, DamagedBlob
from swarm.errors import UNCERTAIN, HostError, InvalidInput, Unavailable
from swarm.images import Blob
from tests.unit.images.archives import chunked, digest

DATA = bytes(range(256)) * 10_000
BLOB = Blob(digest(DATA), len(DATA))


async def nothing():
    return set()


async def test_a_blob_can_be_received_twice_at_once_and_removed(store, stored_files):
    assert not store.has(BLOB.digest) and not await store.verify(BLOB)
    await asyncio.gather(store.receive(BLOB, chunked(DATA)), store.receive(BLOB, chunked(DATA)))
    assert store.has(BLOB.digest) and await store.verify(BLOB)
    assert store.path(BLOB.digest).read_bytes() == DATA
    assert await store.sweep(nothing) == 1
    assert stored_files() == []


@pytest.mark.parametrize("data", [b"", DATA[:-1], DATA[:-1] + b"x", DATA + b"x"], ids=len)
async def test_wrong_bytes_leave_nothing(store, stored_files, data):
    with pytest.raises(DamagedBlob):
        await store.receive(BLOB, chunked(data))
    assert stored_files() == []


async def test_an_endless_sender_is_cut_off(store):
    async def endless():
        for chunk in itertools.repeat(DATA):
            yield chunk

    with pytest.raises(DamagedBlob, match="more than"):
        await store.receive(BLOB, endless())


async def test_the_senders_own_error_passes_through(store, stored_files):
    async def broken():
        yield DATA[:-1]
        raise ConnectionResetError

    with pytest.raises(ConnectionResetError):
        await store.receive(BLOB, broken())
    assert stored_files() == []


async def test_a_full_disk_is_named(store, stored_files, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(HostError, match="is full"):
        await store.receive(BLOB, chunked(DATA))
    assert stored_files() == []


@pytest.mark.parametrize(
    "text", ["", "sha256:../x", BLOB.digest.upper(), BLOB.digest + "\n", "md5:" + "0" * 64]
)
def test_only_digests_become_paths(store, text):
    with pytest.raises(InvalidInput):
        store.path(text)


def damage(path):
    path.chmod(0o644)
    path.write_bytes(b"x" + DATA[1:])
    os.utime(path, (1, 1))  # the clock may not have ticked since the blob was stored


async def test_a_blob_is_hashed_once_until_it_changes(store, tmp_path, monkeypatch):
    await store.receive(BLOB, chunked(DATA))
    hashed, hash_file = [], store_module.hash_file
    monkeypatch.setattr(store_module, "hash_file", lambda path: hashed.append(path) or hash_file(path))
    restarted = BlobStore(tmp_path / "store")
    assert await restarted.verify(BLOB) and await restarted.verify(BLOB)
    assert len(hashed) == 1

    damage(store.path(BLOB.digest))
    assert not await restarted.verify(BLOB)
    assert not restarted.has(BLOB.digest)


async def test_a_wrong_size_in_the_question_does_not_cost_the_blob(store):
    await store.receive(BLOB, chunked(DATA))
    assert not await store.verify(Blob(BLOB.digest, 1))
    assert store.has(BLOB.digest)


async def test_receiving_keeps_an_intact_file_and_replaces_a_damaged_one(store):
    path = store.path(BLOB.digest)
    await store.receive(BLOB, chunked(DATA))
    inode = path.stat().st_ino
    await store.receive(BLOB, chunked(DATA))
    assert path.stat().st_ino == inode
    damage(path)
    await store.receive(BLOB, chunked(DATA))
    assert path.read_bytes() == DATA


async def test_a_restart_clears_unfinished_work_only(store, stored_files, tmp_path):
    await store.receive(BLOB, chunked(DATA))
    async with store.workspace() as workspace:
        (workspace / "half").write_bytes(b"x")
        await BlobStore(tmp_path / "store").remove_unfinished()
        assert stored_files() == [store.path(BLOB.digest).name]


async def test_damage_that_leaves_no_trace_in_the_inode_is_found_afresh(store, monkeypatch):
    monkeypatch.setattr(store_module, "_fingerprint", lambda status: status.st_ino)
    await store.receive(BLOB, chunked(DATA))
    damage(store.path(BLOB.digest))
    assert await store.verify(BLOB)
    assert not await store.verify(BLOB, afresh=True)


async def test_a_sweep_spares_what_is_needed_held_or_older_than_a_limit(store):
    needed, verified, old, garbage = [await store.add_document(bytes([n])) for n in range(4)]
    os.utime(store.path(old.digest), (1, 1))

    async def needs():
        return {needed.digest}

    with store.holding():
        with store.holding():
            await asyncio.create_task(store.receive(BLOB, chunked(DATA)))
        assert await store.verify(verified)
        assert await store.sweep(needs, spare_before=2) == 1
        assert not store.has(garbage.digest) and not store.may_hold_garbage
    await asyncio.sleep(0.001)
    assert store.may_hold_garbage
    assert await store.sweep(needs) == 3
    assert store.has(needed.digest)


async def test_a_blob_that_a_sweep_has_chosen_is_not_reported_as_present(store):
    await store.receive(BLOB, chunked(DATA))
    has_begun, may_go_on = asyncio.Event(), asyncio.Event()

    async def slowly_nothing():
        has_begun.set()
        await may_go_on.wait()
        return set()

    sweeping = asyncio.create_task(store.sweep(slowly_nothing))
    await has_begun.wait()
    verifying = asyncio.create_task(store.verify(BLOB))
    await asyncio.wait([verifying], timeout=0.05)
    may_go_on.set()
    assert (await sweeping, await verifying) == (1, False)


async def test_blobs_stay_held_while_their_image_may_still_enter_the_log(store):
    with pytest.raises(Unavailable), store.holding():
        await store.receive(BLOB, chunked(DATA))
        raise Unavailable(f"no quorum ({UNCERTAIN})")
    await asyncio.sleep(0.001)
    assert await store.sweep(nothing) == 0
