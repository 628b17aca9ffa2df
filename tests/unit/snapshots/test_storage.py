"""Manifests, packs, parts and archives."""

import asyncio
import contextlib
import os
from pathlib import Path
from random import Random

import cbor2
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from agent.snapshots import parts as parts_module
from agent.snapshots.archive import ArchiveReader
from agent.snapshots.families import Families
from agent.snapshots.importing import check_manifest
from agent.snapshots.manifest import Manifest, id_of
from agent.snapshots.packs import Damaged, Packs
from agent.snapshots.parts import (
    PartWriter,
    is_same_disk,
    read_part,
    read_whole,
    store_disk,
    store_whole,
    write_disk,
)
from agent.snapshots.shelf import Shelf
from swarm.errors import Conflict, IgniteError, InvalidInput
from swarm.sealing import SecretsKey
from tests.unit.snapshots.samples import IMAGE, KEY, PAGES, sample_manifest, write_snapshot

STORED = sorted(Path(__file__).parents[1].glob("formats/sets/*/vm-snapshot"))


@contextlib.contextmanager
def opened(directory):
    with contextlib.closing(Packs(directory)) as packs:
        packs.load()
        yield packs


def noise(size, seed=0):
    return Random(seed).randbytes(size)


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    directory = tmp_path_factory.mktemp("sample") / "family"
    asyncio.run(write_snapshot(directory))
    return directory


def manifest_in(directory):
    (path,) = directory.glob("*.manifest")
    assert id_of(path.read_bytes()) == path.stem
    return Manifest.decode(path.read_bytes())


def test_an_optional_field_that_is_added_later_changes_no_digest(sample):
    class Later(Manifest, frozen=True, kw_only=True, omit_defaults=True):
        gpu: str = ""

    encoded = manifest_in(sample).encode()
    assert (sample / f"{id_of(encoded)}.manifest").read_bytes() == encoded
    assert cbor2.dumps(cbor2.loads(encoded), canonical=True) == encoded
    assert Later.decode(encoded).encode() == encoded
    newer = replace(Later.decode(encoded), gpu="yes").encode()
    assert newer != encoded
    assert Manifest.decode(newer) == Manifest.decode(encoded)


def test_a_manifest_that_cannot_be_read_names_its_format():
    with pytest.raises(Conflict, match="format version 7"):
        Manifest.decode(cbor2.dumps({"format": 7}))


def test_a_manifest_may_not_refer_to_its_own_parts(sample):
    fields = cbor2.loads(manifest_in(sample).encode())
    with pytest.raises(Conflict, match="malformed"):
        Manifest.decode(cbor2.dumps(fields, value_sharing=True))


@given(st.data())
def test_a_mangled_manifest_is_read_or_refused(sample, data):
    content = bytearray(manifest_in(sample).encode())
    for _ in range(data.draw(st.integers(1, 4))):
        content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    with contextlib.suppress(IgniteError):
        check_manifest(Manifest.decode(bytes(content)))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("disk", {"size": 1 << 40}),
        ("disk", {"sealed": True}),
        ("memory", {"sealed": False}),
        ("devices", {"size": 1 << 40}),
    ],
)
def test_parts_must_fit_their_vm(sample, name, change):
    check_manifest(manifest := manifest_in(sample))
    with pytest.raises(InvalidInput, match="do not fit"):
        check_manifest(
            replace(manifest, parts={**manifest.parts, name: replace(manifest.parts[name], **change)})
        )


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 41), st.integers(0, 2)), max_size=80), st.booleans())
def test_the_last_write_of_each_page_wins(tmp_path_factory, writes, sealed):
    expected, key = bytearray(42 * 4096), KEY if sealed else None
    with opened(tmp_path_factory.mktemp("packs")) as packs, pytest.MonkeyPatch.context() as patch:
        patch.setattr(parts_module, "_MAX_UNSETTLED", 2)
        writer = PartWriter(packs, len(expected), 16384, key)
        for page, value in writes:
            content = bytes([value]) * (16384 if page % 8 == 4 else 4096)
            expected[page * 4096 : page * 4096 + len(content)] = content
            writer.write(page * 4096, content)
        assert read_whole(packs, writer.finish(), key) == expected


def test_a_sparse_disk_costs_only_its_data_and_then_only_its_changes(tmp_path):
    disk, copy = tmp_path / "disk", tmp_path / "copy"
    with disk.open("w+b", buffering=0) as file, opened(tmp_path) as packs:
        file.truncate(1 << 40)
        os.pwrite(file.fileno(), noise(1 << 20), 1 << 39)
        first = store_disk(packs, file.fileno())
        before = packs.added_bytes
        os.pwrite(file.fileno(), b"x", 5)
        second = store_disk(packs, file.fileno())
        assert (before // 65536, (packs.added_bytes - before) // 65536) == (16, 1)
        write_disk(packs, first, copy)
        assert [is_same_disk(packs, part, path) for part in (first, second) for path in (copy, disk)] == [
            1,
            0,
            0,
            1,
        ]
    assert copy.stat().st_blocks * 512 < 2 << 20


def test_every_flipped_bit_of_a_pack_is_caught_and_the_next_snapshot_mends_it(tmp_path):
    with opened(tmp_path) as packs:
        part = store_whole(packs, content := noise(100), None)
        packs.commit()
    (pack,) = tmp_path.iterdir()
    intact = pack.read_bytes()
    for place in reversed(range(len(intact))):
        pack.write_bytes(intact[:place] + bytes([intact[place] ^ 1 << place % 8]) + intact[place + 1 :])
        with opened(tmp_path) as packs, pytest.raises(Damaged):
            read_whole(packs, part, None)
    with opened(tmp_path) as packs:
        assert store_whole(packs, content, None) == part
        packs.commit()
    with opened(tmp_path) as packs:
        assert read_whole(packs, part, None) == content


def test_sealed_memory_needs_its_key(sample):
    memory = manifest_in(sample).parts["memory"]
    assert not any(PAGES[100 << 20][:32] in path.read_bytes() for path in sample.iterdir())
    with opened(sample) as packs, pytest.raises(InvalidInput, match="not the key"):
        list(read_part(packs, memory, SecretsKey()))


async def take_in(content, directory):
    stream = asyncio.StreamReader()
    stream.feed_data(content)
    stream.feed_eof()
    archive = ArchiveReader(stream.readexactly)
    await archive.begin()
    manifest = Manifest.decode(await archive.frame())
    label, secret = await archive.frame(), await archive.frame()
    async with Shelf.open(directory) as shelf:
        await shelf.gather((part for _, part in sorted(manifest.parts.items())), archive.chunks)
        image = b"".join([part async for part in archive.image()])
        await archive.end()
        pages = await shelf.run(lambda packs: dict(read_part(packs, manifest.parts["memory"], KEY)))
    return label, KEY.open_sealed(secret), pages, image


@pytest.mark.parametrize("stored", [None, *STORED])
async def test_a_family_and_its_archive_keep_their_contents(sample, stored, tmp_path):
    directory = stored or sample
    with opened(directory) as packs:
        assert dict(read_part(packs, manifest_in(directory).parts["memory"], KEY)) == PAGES
    assert await take_in((directory / "archive").read_bytes(), tmp_path) == (
        b"label",
        b"secret",
        PAGES,
        IMAGE,
    )


@given(st.data())
def test_a_changed_archive_is_refused_and_leaves_nothing(sample, tmp_path_factory, data):
    content, directory = bytearray((sample / "archive").read_bytes()), tmp_path_factory.mktemp("import")
    place = data.draw(st.integers(0, len(content) - 1))
    if data.draw(st.booleans()):
        del content[place:]
    else:
        content[place] ^= data.draw(st.integers(1, 255))
    with pytest.raises(IgniteError):
        asyncio.run(take_in(bytes(content), directory))
    assert not list(directory.iterdir())


async def test_tidying_frees_what_only_removed_snapshots_had(tmp_path):
    families, shared, ids, tables = Families(tmp_path / "snapshots"), noise(1 << 17), [], []
    for seed in (1, 2):
        async with families.use("f", "cluster") as shelf:
            tables.append(await shelf.run(store_whole, shared + noise(1 << 20, seed), None))
            await shelf.commit(encoded := sample_manifest({"disk": tables[-1]}).encode())
            ids.append(id_of(encoded))
            await families.tidy("f", set(), "cluster")  # it is in use

    await families.tidy("f", {ids[1]}, "cluster")
    assert sum(path.stat().st_size for path in shelf.directory.iterdir()) < 1.2 * 2**20
    with opened(shelf.directory) as packs:
        assert read_whole(packs, tables[1], None) == shared + noise(1 << 20, 2)
    await families.tidy("f", set(), "another cluster")
    assert (families.names, len(list(tmp_path.glob("set-aside/f-*/*.manifest")))) == ([], 1)
