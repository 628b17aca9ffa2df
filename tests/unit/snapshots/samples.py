"""A small snapshot, made without a VM."""

import asyncio
from random import Random

import msgspec

from agent.snapshots.archive import write_archive
from agent.snapshots.depot import Opened
from agent.snapshots.manifest import FORMAT, Manifest, machine_hash
from agent.snapshots.parts import PartWriter, store_whole
from agent.snapshots.shelf import Shelf
from swarm.sealing import SecretsKey
from swarm.specs import FileGrant
from tests.unit.swarm.world import PLATFORM, spec

KEY = SecretsKey(b"k" * 32)
SPEC = spec(memory_mib=128, disk_mib=16, secrets=(FileGrant(source="password"),))
PAGES = {offset: Random(offset).randbytes(4096) for offset in (0, 8192, 100 << 20)}
IMAGE = b"an OCI archive"


def sample_parts(packs):
    parts = {"devices": store_whole(packs, b"devices", KEY)}
    for name, size, key in (("memory", 128 << 20, KEY), ("disk", 16 << 20, None)):
        writer = PartWriter(packs, size, 4096, key)
        for offset, page in PAGES.items():
            if offset < size:
                writer.write(offset, page)
        parts[name] = writer.finish()
    return parts


def sample_manifest(parts):
    return Manifest(
        format=FORMAT,
        vm_name="db",
        operation_id="1",
        created=1.7e9,
        platform=msgspec.to_builtins(PLATFORM),
        host_kernel="6.1.0",
        machine=machine_hash(SPEC, 3, "sha256:0", [16]),
        spec=msgspec.to_builtins(SPEC),
        cards=3,
        parts=parts,
    )


async def write_snapshot(directory):
    """Its family's directory, with its archive in it."""

    async def image():
        yield IMAGE

    directory.mkdir()
    async with Shelf.open(directory) as shelf:
        manifest = sample_manifest(await shelf.run(sample_parts))
        await shelf.commit(manifest.encode())
        files = [KEY.seal_repeatably(b"secret")]
        frames = write_archive(Opened(shelf, manifest, manifest.encode()), "label", files, [image()])
        await asyncio.to_thread(
            (directory / "archive").write_bytes, b"".join([each async for each in frames])
        )
