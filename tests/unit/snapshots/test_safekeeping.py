"""Importing again, recovering, running out of room, and restoring where signatures are required."""

import asyncio
import contextlib
import errno
import os
import shutil
from types import SimpleNamespace
from unittest.mock import AsyncMock

import msgspec
import pytest
from msgspec.structs import replace

from agent.snapshots.archive import ArchiveReader, write_archive
from agent.snapshots.capture import Capture
from agent.snapshots.depot import Depot, Opened
from agent.snapshots.families import Families
from agent.snapshots.importing import Importer
from agent.snapshots.manifest import id_of
from agent.snapshots.packs import Damaged, Packs
from agent.snapshots.parts import PartWriter, read_whole, store_whole, write_disk
from agent.snapshots.shelf import Shelf
from agent.vms.restoring import Restorer
from cli.commands.snapshots import save_key
from swarm.commands.files import RemoveFile
from swarm.commands.vms import CreateVm
from swarm.errors import Conflict, InvalidInput
from swarm.snapshots import Operation, Restore
from swarm.specs import FileGrant
from tests.unit.images.archives import chunked, oci_archive
from tests.unit.images.node import running_node
from tests.unit.images.test_signing import APP, FORGED, STRICT, load, sign
from tests.unit.snapshots.samples import sample_manifest
from tests.unit.snapshots.test_storage import noise, opened
from tests.unit.swarm.world import spec


def small_disk(packs):
    writer = PartWriter(packs, 16 << 20, 4096, None)
    writer.write(0, noise(4096))
    return writer.finish()


async def archive_of(directory, image):
    """Of the disk of a VM that has one config."""
    directory.mkdir()
    async with Shelf.open(directory) as shelf:
        manifest = replace(
            sample_manifest({"disk": await shelf.run(small_disk)}),
            spec=msgspec.to_builtins(spec(disk_mib=16, configs=(FileGrant(source="site"),))),
        )
        frames = write_archive(Opened(shelf, manifest, manifest.encode()), "", [b"a site"], [image])
        return b"".join([each async for each in frames])


def depot_of(node):
    return Depot(node.directory / "snapshots", node.store, None, None)


async def take_in(node, depot, content):
    stream = asyncio.StreamReader()
    stream.feed_data(content)
    stream.feed_eof()
    importer = Importer(node.store, depot, node.blobs, node.images.catalogue, None)
    snapshot_id = await importer.take(ArchiveReader(stream.readexactly), None)
    return node.store.state.snapshots[snapshot_id]


@pytest.mark.parametrize("mishap", ["damage", "lost node", "removed config"])
async def test_importing_again_brings_back_what_was_lost(tmp_path, mishap):
    content = await archive_of(tmp_path / "source", chunked(oci_archive(APP)))
    async with running_node(tmp_path) as node:
        depot, state = depot_of(node), node.store.state
        snapshot = await take_in(node, depot, content)
        (config,), (pack,) = state.configs, tmp_path.glob("snapshots/*/*.pack1")
        if mishap == "damage":
            pack.write_bytes(bytes(8) + pack.read_bytes()[8:])
            with pytest.raises(Damaged):
                async with depot.open(snapshot):
                    pass
        elif mishap == "lost node":
            state.put_snapshot(replace(snapshot, node_id="gone"))
            await depot.tidy(snapshot.family)
        else:
            await node.store.write(RemoveFile(kind="config", file=config))

        async with depot.open(await take_in(node, depot, content)) as found:
            assert (await found.shelf.run(read_whole, found.manifest.parts["disk"], None))[:4096] == noise(
                4096
            )
        assert list(state.configs) == [config]
        assert [path.name for path in (tmp_path / "snapshots").iterdir()] == [snapshot.family]


async def test_an_import_adds_its_signatures_to_an_image_that_the_swarm_has(tmp_path):
    async with running_node(tmp_path / "signer") as signer:
        stored = await sign(signer, await load(signer, APP))
        async with signer.images.catalogue.archive([(stored, ())]) as image:
            content = await archive_of(tmp_path / "source", image)
    async with running_node(tmp_path / "other") as node:
        await load(node, APP)
        await take_in(node, depot_of(node), content)
        assert node.stored("app:1").image.signatures == stored.image.signatures


@pytest.mark.parametrize("step", ["arrive", "hibernate"])
async def test_saved_memory_is_no_way_round_the_signature_of_a_kernel(tmp_path, step):
    async with running_node(tmp_path, **STRICT) as node:
        fetcher = node.images.fetcher
        trust, fetcher.trust = fetcher.trust, None  # as if a lenient node had loaded them
        await sign(node, await load(node, APP))
        await load(node, FORGED)
        fetcher.trust = trust
        await node.store.write(CreateVm(vm_id="db", name="db", spec=spec(image="app:1", kernel="forged:1")))
        restore = Restore(snapshot_id="a", serial=1, operation_id="1", memory=True, volumes=False)
        vm = replace(node.store.state.vms["db"], restore=restore)
        host, reports = SimpleNamespace(images=fetcher), SimpleNamespace(record=vm)
        restorer = Restorer(node.store, host, None, reports, None, None)
        steps = {
            "arrive": lambda: restorer.arrive(vm),
            "hibernate": lambda: restorer.check_target(Operation(id="1", cause="hibernation")),
        }
        with pytest.raises(Conflict, match="forged:1 is unsigned"):
            await steps[step]()


async def test_snapshots_that_a_recovered_state_has_not_heard_of_are_set_aside(tmp_path):
    families, tables, ids = Families(tmp_path / "snapshots"), [], []
    for seed in (1, 2):
        async with families.use("f", "cluster") as shelf:
            tables.append(await shelf.run(store_whole, noise(1 << 17, seed), None))
            await shelf.commit(encoded := sample_manifest({"disk": tables[-1]}).encode())
            ids.append(id_of(encoded))
    await families.tidy("f", {ids[0]}, "recovered")
    (place,) = tmp_path.glob("set-aside/f-*")
    assert (place / f"{ids[1]}.manifest").exists()
    with opened(place) as packs:
        assert read_whole(packs, tables[1], None) == noise(1 << 17, 2)

    await families.tidy("f", {ids[0]}, "recovered again")
    await families.tidy("f", set(), "recovered again")
    assert list(tmp_path.glob("*/f*")) == [place]


def test_an_export_never_overwrites_the_key_to_another(tmp_path):
    for _ in range(2):
        save_key(tmp_path / "key", "first")
    with pytest.raises(InvalidInput, match="not overwritten"):
        save_key(tmp_path / "key", "second")
    assert (tmp_path / "key").read_text() == "first\n"


@contextlib.contextmanager
def refused_with_only(free):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError) as refusal:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1 << 40, free=free))
        yield
    assert refusal.value.errno == errno.ENOSPC


async def test_the_last_of_the_disk_is_left_to_running_guests(tmp_path):
    (disk := tmp_path / "disk").write_bytes(os.urandom(4 << 20))
    with contextlib.closing(Packs(tmp_path)) as packs:
        part = small_disk(packs)
        with refused_with_only(1 << 20):
            write_disk(packs, part, tmp_path / "copy")
    with contextlib.closing(Packs(tmp_path)) as packs, refused_with_only(1 << 20):
        small_disk(packs)
    shared, machine = SimpleNamespace(has_shares=True), AsyncMock()
    async with Shelf.open(tmp_path) as shelf:
        with refused_with_only(258 << 20):
            await Capture(shelf, shared, None, [disk], None).live(machine, None)
    machine.save_live.assert_not_called()
