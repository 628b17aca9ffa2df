import asyncio
import lzma
import re
import struct

import pytest
import zstandard

from agent.guest import kernel, prepare_kernel
from swarm.errors import HostError

DEPENDS = {
    "virtio": "",
    "virtio_ring": "virtio",
    "virtio_mmio": "virtio,virtio_ring",
    "virtio_console": "virtio_ring",
    "virtio_blk": "virtio_ring",
    "virtio_net": "net-failover,virtio_ring",
    "net_failover": "",
    "squashfs": "",
    "overlay": "",
    "unrelated": "",
}
COMPRESS = {".ko": bytes, ".ko.xz": lzma.compress, ".ko.zst": zstandard.compress}


def lay_out(root, release, prefix="lib", suffix=".ko", without=()):
    header = bytearray(0x300)
    header[0x202:0x206] = b"HdrS"
    struct.pack_into("<H", header, 0x20E, 0x100)
    image, modules = root / f"boot/vmlinuz-{release}", root / prefix / "modules" / release
    image.parent.mkdir(parents=True, exist_ok=True)
    image.write_bytes(header + f"{release} (builder) #1\0".encode())
    (modules / "kernel/drivers").mkdir(parents=True)
    (modules / "modules.builtin").write_text("kernel/fs/ext4/ext4.ko\n")
    for name in DEPENDS.keys() - set(without):
        content = f"\0depends={DEPENDS[name]}\0name={name}\0".encode()
        (modules / f"kernel/drivers/{name}{suffix}").write_bytes(COMPRESS[suffix](content))
    return image, modules


@pytest.fixture(autouse=True)
def roots(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel, "PACKAGE_ROOT", tmp_path / "fetched")
    monkeypatch.setattr(kernel, "_HOST_ROOT", tmp_path / "host")


@pytest.mark.parametrize(("prefix", "suffix"), [("lib", ".ko"), ("usr/lib", ".ko.xz"), ("lib", ".ko.zst")])
async def test_modules_are_unpacked_in_the_order_of_their_dependencies(tmp_path, prefix, suffix):
    lay_out(tmp_path / "fetched", "6.1.0-9-cloud", prefix, suffix)
    prepared = await prepare_kernel(tmp_path / "cache", None, None)
    order = [name.decode() for name in re.findall(rb"\0name=(\w+)\0", prepared.initramfs.read_bytes())]
    assert sorted(order) == sorted(DEPENDS.keys() - {"unrelated"})
    for position, name in enumerate(order):
        assert set(filter(None, DEPENDS[name].replace("-", "_").split(","))) <= set(order[:position])


async def test_configured_beats_fetched_beats_the_hosts_newest_suitable(tmp_path):
    async def release(*configured):
        return (await prepare_kernel(tmp_path / "cache", *configured)).release

    lay_out(tmp_path / "host", "6.1.0-9")
    lay_out(tmp_path / "host", "6.1.0-10")
    lay_out(tmp_path / "host", "6.2.0-1", without=["squashfs"])
    assert await release() == "6.1.0-10"
    lay_out(tmp_path / "fetched", "5.15.0-1")
    assert await release() == "5.15.0-1"
    assert await release(*lay_out(tmp_path / "own", "5.10.0")) == "5.10.0"


async def test_agents_share_a_cache_that_follows_changes_and_heals(tmp_path):
    image, modules = lay_out(tmp_path / "own", "6.1.0")
    [first] = set(
        await asyncio.gather(*(prepare_kernel(tmp_path / "cache", image, modules) for _ in range(4)))
    )
    whole = first.initramfs.read_bytes()
    first.initramfs.write_bytes(whole[:100])
    assert (await prepare_kernel(tmp_path / "cache", image, modules)).initramfs.read_bytes() == whole
    (modules / "kernel/drivers/overlay.ko").write_bytes(b"patched")
    assert (await prepare_kernel(tmp_path / "cache", image, modules)).initramfs != first.initramfs


async def test_each_problem_is_named(tmp_path):
    with pytest.raises(HostError, match="--fetch-kernel"):
        await prepare_kernel(tmp_path / "cache")
    image, modules = lay_out(tmp_path / "own", "6.1.0", suffix=".ko.xz", without=["overlay"])
    with pytest.raises(HostError, match="lacks the module overlay"):
        await prepare_kernel(tmp_path / "cache", image, modules)
    (modules / "kernel/drivers/overlay.ko.xz").write_bytes(b"junk")
    with pytest.raises(HostError, match="cannot read the kernel module"):
        await prepare_kernel(tmp_path / "cache", image, modules)
    image.write_bytes(b"junk")
    with pytest.raises(HostError, match="not an x86 Linux kernel"):
        await prepare_kernel(tmp_path / "cache", image, modules)
