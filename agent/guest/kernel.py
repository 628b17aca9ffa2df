"""Choosing the guest's kernel, and pairing it with an initramfs."""

import asyncio
import hashlib
import os
import re
import struct
import sys
from pathlib import Path

import msgspec

from agent.guest.initramfs import build_initramfs
from agent.guest.modules import needed_modules
from swarm.errors import HostError
from swarm.host.cache import keep_newest, locked
from swarm.host.files import write_atomically

PACKAGE_ROOT = Path("/var/lib/ignite-kernel")
_BUNDLED_ROOT = Path(sys.prefix, "kernel")  # where scripts/package puts one
_HOST_ROOT = Path("/")
_KEPT_KERNELS = 8
_REMEDY = "run `ignited --fetch-kernel` as root, or name a kernel in the configuration"

# From the x86 boot protocol.
_MAGIC, _MAGIC_AT, _VERSION_POINTER_AT, _POINTER_BASE = b"HdrS", 0x202, 0x20E, 0x200


class GuestKernel(msgspec.Struct, frozen=True):
    """Both files lie in a directory named after their digest, so their paths change when they do."""

    image: Path
    initramfs: Path
    release: str


class KernelFiles(msgspec.Struct, frozen=True):
    image: Path
    release: str
    modules: list[Path]


def _read_release(image: Path) -> str:
    try:
        with image.open("rb") as file:
            setup = file.read(128 << 10)
    except OSError as error:
        raise HostError(f"cannot read the kernel {image}: {error.strerror}") from None
    if setup[_MAGIC_AT:].startswith(_MAGIC) and len(setup) >= _VERSION_POINTER_AT + 2:
        (pointer,) = struct.unpack_from("<H", setup, _VERSION_POINTER_AT)
        if release := re.match(rb"\d[\w.+~-]*", setup[_POINTER_BASE + pointer :]):
            return release[0].decode()
    raise HostError(f"{image} is not an x86 Linux kernel; name a bzImage, such as /boot/vmlinuz-*")


def module_directory(root: Path, release: str) -> Path | None:
    candidates = (root / prefix / "modules" / release for prefix in ("usr/lib", "lib"))
    return next(filter(Path.is_dir, candidates), None)


def _newness(image: Path) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", image.name)]


def find_kernel(root: Path) -> KernelFiles:
    """The newest kernel in `root`/boot that has all that a guest needs."""
    problems = []
    for image in sorted(root.glob("boot/vmlinuz-*"), key=_newness, reverse=True):
        try:
            release = _read_release(image)
            if directory := module_directory(root, release):
                return KernelFiles(image, release, needed_modules(directory))
            problems.append(f"{image} has no modules")
        except HostError as error:
            problems.append(str(error))
    raise HostError(problems[0] if problems else f"{root / 'boot'} holds no kernel")


def _choose_kernel(image: Path | None, modules: Path | None) -> KernelFiles:
    if image is not None:
        release = _read_release(image)
        # With no modules anywhere, the kernel is taken to have its drivers built in.
        modules = modules or module_directory(_HOST_ROOT, release)
        return KernelFiles(image, release, needed_modules(modules) if modules else [])
    if modules is not None:
        raise HostError(f"the modules in {modules} are configured without a kernel; name their kernel too")
    problems = []
    for root in (*filter(Path.is_dir, [_BUNDLED_ROOT]), PACKAGE_ROOT, _HOST_ROOT):
        try:
            return find_kernel(root)
        except HostError as error:
            problems.append(str(error))
    raise HostError(f"there is no guest kernel ({'; '.join(problems)}); {_REMEDY}")


def _store(files: KernelFiles, kernels: Path) -> GuestKernel:
    # The image is copied too, so that a package upgrade cannot part it from its modules.
    image, initramfs = files.image.read_bytes(), build_initramfs(files.modules)
    directory = kernels.absolute() / hashlib.sha256(image + initramfs).hexdigest()[:24]
    kernel = GuestKernel(directory / "vmlinuz", directory / "initramfs", files.release)
    directory.mkdir(exist_ok=True)
    for path, content in ((kernel.image, image), (kernel.initramfs, initramfs)):
        if not path.exists() or path.read_bytes() != content:
            write_atomically(path, content)
        path.chmod(0o644)  # whatever the umask: each VMM reads it as a user of its own
    os.utime(directory)
    keep_newest(kernels, _KEPT_KERNELS)
    return kernel


async def prepare_kernel(cache: Path, image: Path | None = None, modules: Path | None = None) -> GuestKernel:
    """The configured kernel, else the bundled, fetched or host's one. `modules` is a /lib/modules/RELEASE."""
    files = await asyncio.to_thread(_choose_kernel, image, modules)
    async with locked(cache / "kernels"):
        return await asyncio.to_thread(_store, files, cache / "kernels")
