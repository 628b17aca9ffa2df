"""What a load leaves in the store, and the life of the processes that convert."""

import asyncio
import os
import signal
import struct
import sys
import time
from pathlib import Path

import cbor2
import pytest

from agent.images import limits, vmif
from agent.images.load import load_archive
from swarm.errors import HostError, InvalidInput
from swarm.host.processes import Process
from swarm.images import Blob
from tests.unit.images.archives import SampleImage, chunked, digest, file, legacy_archive, oci_archive

IMAGE = SampleImage([[file("deep/app", b"one")], [file("other", b"two")]], run={"Cmd": ["app"]})
ARCHIVE = oci_archive(IMAGE)


@pytest.mark.parametrize("archive", [ARCHIVE, legacy_archive(IMAGE)], ids=["oci", "legacy"])
async def test_the_store_holds_exactly_what_the_manifest_names(store, stored_files, archive):
    (loaded,) = await load_archive(store, chunked(archive, 7))
    image = loaded.image
    encoded = store.path(image.digest).read_bytes()
    manifest = cbor2.loads(encoded)
    assert cbor2.dumps(manifest, canonical=True) == encoded
    assert (manifest["format"], manifest["config"]) == (1, IMAGE.config)
    assert Blob(**manifest["rootfs"]) == image.rootfs

    sources = [manifest["source"]["manifest"], *manifest["source"]["layers"]]
    blobs = [image.manifest, image.rootfs, Blob(image.id, len(IMAGE.config))]
    blobs += [Blob(source["digest"], source["size"]) for source in sources]
    for blob in blobs:
        content = store.path(blob.digest).read_bytes()
        assert Blob(digest(content), len(content)) == blob
    assert len(stored_files()) == len(blobs) == 6


def test_the_manifests_encoding_is_fixed():
    source = vmif.Source(vmif.SourceBlob("m", "d", 2), (vmif.SourceBlob("l", "e", 3),))
    assert vmif.Manifest(1, Blob("r", 1), b"{}", source).encode() == (
        b"\xa4fconfigB{}fformat\x01frootfs\xa2dsize\x01fdigestarfsource\xa2"
        b"flayers\x81\xa3dsize\x03fdigestaejmedia_typeal"
        b"hmanifest\xa3dsize\x02fdigestadjmedia_typeam"
    )


async def test_loading_again_changes_nothing(store, stored_files, monkeypatch):
    started = int(time.time())
    first = await load_archive(store, chunked(ARCHIVE))
    files = stored_files()
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "12345")
    again = await asyncio.gather(*(load_archive(store, chunked(ARCHIVE)) for _ in range(2)))
    assert again == [first, first]
    assert stored_files() == files
    # The loads may share a second, so also look for the clock in the file, where it would be uncompressed.
    rootfs = store.path(first[0].image.rootfs.digest).read_bytes()
    assert not any(struct.pack("<I", now) in rootfs for now in range(started - 1, int(time.time()) + 1))


async def test_one_bad_image_keeps_all_out(store, stored_files):
    bad = SampleImage([[file("a")]], names=("bad",), overrides={"rootfs": {"diff_ids": [digest(b"")]}})
    with pytest.raises(InvalidInput, match="layer 1 is damaged"):
        await load_archive(store, chunked(oci_archive(IMAGE, bad)))
    assert stored_files() == []


async def test_endless_garbage_is_refused_at_once(store, stored_files):
    async def garbage():
        while True:
            yield b"garbage " * 10_000

    with pytest.raises(InvalidInput, match="not a tar file"):
        await load_archive(store, garbage())
    assert stored_files() == []


async def test_a_broken_upload_raises_its_own_error(store, stored_files):
    async def broken():
        yield ARCHIVE[:1000]
        raise ConnectionResetError

    with pytest.raises(ConnectionResetError):
        await load_archive(store, broken())
    assert stored_files() == []


async def test_a_stalled_upload_times_out(store, stored_files, monkeypatch):
    async def stalled():
        yield ARCHIVE[:1000]
        await asyncio.Event().wait()

    monkeypatch.setattr(limits, "LOAD_SECONDS", 0.1)
    with pytest.raises(HostError, match="took over"):
        await load_archive(store, stalled())
    assert stored_files() == []


@pytest.fixture
def replace_sqfstar(tmp_path, monkeypatch):
    def replace(script):
        (tmp_path / "sqfstar").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "sqfstar").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)

    return replace


@pytest.mark.parametrize(
    ("complaint", "message"),
    [
        ("Write failed because No space left on device", "is full"),
        ("Odd", "sqfstar failed with status 1: Odd"),
    ],
)
async def test_a_failure_of_sqfstar_is_explained(store, stored_files, replace_sqfstar, complaint, message):
    replace_sqfstar(f"echo {complaint} >&2; exit 1")
    with pytest.raises(HostError, match=message):
        await load_archive(store, chunked(oci_archive(SampleImage([[file("big", bytes(1 << 20))]]))))
    assert stored_files() == []


@pytest.fixture
def stuck_conversion(replace_sqfstar, tmp_path):
    """Makes sqfstar hang. The result waits for that, then gives the converter and its sqfstar."""
    pids = tmp_path / "pids"
    replace_sqfstar(f"echo $PPID $$ > {pids}.new; /bin/mv {pids}.new {pids}; exec /bin/sleep 120")

    async def processes():
        async with asyncio.timeout(60):
            while not pids.exists():  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        return [Process.with_pid(int(pid)) for pid in pids.read_text().split()]

    return processes


async def all_end(processes):
    async with asyncio.timeout(30):
        for process in processes:
            await process.wait()


async def test_cancelling_ends_the_low_priority_processes(store, stored_files, stuck_conversion):
    loading = asyncio.create_task(load_archive(store, chunked(ARCHIVE)))
    processes = await stuck_conversion()
    assert [os.getpriority(os.PRIO_PROCESS, process.pid) for process in processes] == [19, 19]
    loading.cancel()
    with pytest.raises(asyncio.CancelledError):
        await loading
    await all_end(processes)
    assert stored_files() == []


async def test_a_killed_converter_is_reported(store, stored_files, stuck_conversion):
    loading = asyncio.create_task(load_archive(store, chunked(ARCHIVE)))
    converter, sqfstar = await stuck_conversion()
    converter.send_signal(signal.SIGKILL)
    with pytest.raises(HostError, match="ended with status -9"):
        await loading
    await all_end([sqfstar])
    assert stored_files() == []


AGENT = """
import asyncio, pathlib, sys
from agent.images.load import load_archive
from agent.images.store import BlobStore
from tests.unit.images.archives import SampleImage, chunked, oci_archive
asyncio.run(load_archive(BlobStore(pathlib.Path(sys.argv[1])), chunked(oci_archive(SampleImage([])))))
"""


async def test_the_processes_die_with_the_agent(store, stored_files, stuck_conversion, tmp_path):
    checkout = Path(__file__).parents[3]
    agent = await asyncio.create_subprocess_exec(
        sys.executable, "-c", AGENT, tmp_path / "store", cwd=checkout
    )
    try:
        processes = await stuck_conversion()
    finally:
        agent.kill()
        await agent.wait()
    await all_end(processes)
    assert stored_files() != []
    await store.remove_unfinished()
    assert stored_files() == []
