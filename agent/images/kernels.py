"""The kernel in an image, ready to boot. It is taken out once, and then kept with other derived files."""

import asyncio
import contextlib
import hashlib
import os
import shutil
from pathlib import Path

from agent.guest import GuestKernel
from agent.guest.initramfs import build_initramfs
from agent.images.children import running_child
from agent.images.peers import ImageFetcher
from swarm.errors import InvalidInput
from swarm.host.cache import keep_newest, locked
from swarm.records import StoredImage
from swarm.tasks import uninterrupted

RESULT = "result"
KEPT_KERNELS = 16
_TIMEOUT = 600


async def image_kernel(images: ImageFetcher, stored: StoredImage, cache: Path) -> GuestKernel:
    """Its paths follow the image's files and init, and so do the names of the templates that boot it."""
    rootfs, kernels = await images.ensure(stored), cache / "image-kernels"
    directory = kernels / await asyncio.to_thread(_name, stored.image.rootfs.digest)
    if kernel := await asyncio.to_thread(_ready, directory):
        return kernel
    async with locked(kernels):
        if kernel := await asyncio.to_thread(_ready, directory):
            return kernel
        workspace = kernels / "draft"
        try:
            await _remove(workspace)
            await _remove(directory)
            if problem := await _extract(rootfs, workspace):
                raise InvalidInput(
                    f"image {images.name_of(stored)} gives no kernel ({problem}); "
                    "name one with /boot/vmlinuz-* and /lib/modules"
                )
            await asyncio.to_thread((workspace / RESULT).rename, directory)
        finally:
            await uninterrupted(_remove(workspace))
        await asyncio.to_thread(keep_newest, kernels, KEPT_KERNELS)
        return await asyncio.to_thread(_use, directory)


async def _remove(directory: Path) -> None:
    await asyncio.to_thread(shutil.rmtree, directory, ignore_errors=True)


def _name(rootfs_digest: str) -> str:
    return hashlib.sha256(rootfs_digest.encode() + build_initramfs([])).hexdigest()[:24]


def _use(directory: Path) -> GuestKernel:
    os.utime(directory)  # the longest unused goes first
    return GuestKernel(directory / "vmlinuz", directory / "initramfs", (directory / "release").read_text())


def _ready(directory: Path) -> GuestKernel | None:
    with contextlib.suppress(FileNotFoundError):
        kernel = _use(directory)
        if kernel.image.exists() and kernel.initramfs.exists():
            return kernel
    return None


async def _extract(rootfs: Path, workspace: Path) -> str:
    """What is wrong, if anything."""
    async with running_child("agent.images.kernel_files", rootfs, workspace) as process:
        try:
            async with asyncio.timeout(_TIMEOUT):
                problem, _ = await process.communicate()
        except TimeoutError:
            return f"reading it took over {_TIMEOUT} s"
    return f"its reader ended with status {process.returncode}" if process.returncode else problem.decode()
