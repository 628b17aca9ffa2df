"""Kernels in images, short of booting one."""

import asyncio
import struct

import pytest

from agent.config import RegistryConfig
from agent.images.kernels import image_kernel
from cli.client import Client
from cli.pulling import ensure_image
from swarm.errors import InvalidInput
from tests.unit.images.archives import SampleImage, chunked, file, oci_archive, symlink
from tests.unit.images.node import running_node
from tests.unit.images.registries import docker_registry

BZIMAGE = bytes(0x202) + b"HdrS" + bytes(8) + struct.pack("<H", 0x10) + b"9.1-test \0"
BUILT_IN = b"virtio_mmio.ko virtio_console.ko virtio_blk.ko virtio_net.ko squashfs.ko ext4.ko"
MODULES = [
    file("usr/lib/modules/9.1-test/modules.builtin", BUILT_IN),
    file("usr/lib/modules/9.1-test/kernel/fs/overlay.ko", b"the overlay module"),
    file("usr/lib/modules/9.1-test/kernel/sound/noise.ko", b"the noise module"),
]


async def kernel_of(node, *entries):
    await node.images.catalogue.load(chunked(oci_archive(SampleImage([entries]))))
    return await image_kernel(node.images.fetcher, node.stored("sample"), node.directory / "cache")


async def test_a_kernel_comes_with_the_modules_that_a_guest_needs(node):
    kernel = await kernel_of(node, file("boot/vmlinuz", BZIMAGE), *MODULES)
    assert (kernel.release, kernel.image.read_bytes()) == ("9.1-test", BZIMAGE)
    initramfs = kernel.initramfs.read_bytes()
    assert b"the overlay module" in initramfs and b"the noise module" not in initramfs
    kernel.image.unlink()
    assert await kernel_of(node, file("boot/vmlinuz", BZIMAGE), *MODULES) == kernel
    assert kernel.image.exists()


async def test_a_symlink_does_not_lead_to_the_hosts_files(node, tmp_path):
    (tmp_path / "hosts").write_bytes(BZIMAGE)
    with pytest.raises(InvalidInput, match=r"gives no kernel \(/boot holds no kernel\)"):
        await kernel_of(node, symlink("boot/vmlinuz-9", str(tmp_path / "hosts")), *MODULES)
    assert [path.name for path in node.directory.glob("cache/*/*")] == [".lock"]


@pytest.mark.long
async def test_the_kernel_that_an_image_asks_for_is_pulled(tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    with docker_registry(tmp_path / "registry") as registry:
        name = f"{registry.host}/kernel:1"
        app = SampleImage([[file("app")]], ("app:1",), {"Labels": {"ignite.vm.kernel": name}})
        async with running_node(tmp_path / "node", {registry.host: RegistryConfig(plain_http=True)}) as node:
            await node.ign("load", stdin=oci_archive(app, SampleImage([MODULES], (name,))))
            await node.ign("push", name)
            await node.ign("rmi", name)
            await asyncio.to_thread(ensure_image, Client(node.environment["IGN_HOST"]), "app:1", "missing")
            assert name in node.store.state.tags
