"""Getting the distribution's kernel for guests without installing it on the host."""

import asyncio
import contextlib
import os
import re
import shutil
from pathlib import Path

from agent.guest.kernel import PACKAGE_ROOT, find_kernel, module_directory
from agent.guest.modules import SHARING_MODULE, has_module
from swarm.errors import HostError
from swarm.host.cache import locked
from swarm.host.files import sync_directory, write_atomically
from swarm.host.tools import run_tool

_METAPACKAGES = ("linux-image-cloud-amd64", "linux-image-virtual")  # Debian's, Ubuntu's
_KERNEL_DEPENDENCY = re.compile(r"^ +\S*: (linux-(?:image|binary|modules)-\d\S*)$", re.MULTILINE)
_ONLY_DEPENDS = [f"--no-{kind}" for kind in ("recommends", "suggests", "conflicts", "breaks", "replaces")]


async def _kernel_dependencies(package: str) -> list[str]:
    listing = await run_tool("apt-cache", "depends", *_ONLY_DEPENDS, package, timeout=120)
    return _KERNEL_DEPENDENCY.findall(listing.decode(errors="replace"))


async def _kernel_packages() -> list[str]:
    for metapackage in _METAPACKAGES:
        with contextlib.suppress(HostError):
            if direct := await _kernel_dependencies(metapackage):
                # Ubuntu keeps the modules in a package that the image's package depends on.
                indirect = [name for package in direct for name in await _kernel_dependencies(package)]
                return sorted({*direct, *indirect})
    raise HostError(
        f"apt offers neither {' nor '.join(_METAPACKAGES)}; "
        "run `apt-get update`, or name a kernel in the configuration"
    )


def _keep_needed(unpacked: Path, root: Path) -> str:
    kernel = find_kernel(unpacked)
    modules = module_directory(unpacked, kernel.release)
    assert modules is not None, "find_kernel has read it"
    # The image goes last: until it is there, nothing takes the directory for a kernel.
    for source in (modules / "modules.builtin", *kernel.modules, kernel.image):
        target = root / source.relative_to(unpacked)
        target.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(target, source.read_bytes(), mode=0o644)
        for directory in target.relative_to(root).parents:
            sync_directory(root / directory)
    return kernel.release


def _complete_release(root: Path) -> str | None:
    """Earlier releases of Ignite kept fewer modules."""
    with contextlib.suppress(HostError):
        release = find_kernel(root).release
        if (modules := module_directory(root, release)) and has_module(modules, SHARING_MODULE):
            return release
    return None


async def fetch_kernel(root: Path = PACKAGE_ROOT) -> str:
    """Returns the kernel's release. Does nothing if `root` holds a usable kernel already."""
    if release := await asyncio.to_thread(_complete_release, root):
        return release
    if os.uname().machine != "x86_64":
        raise HostError(f"Ignite runs on x86-64 only, and this machine is {os.uname().machine}")
    async with locked(root):
        # Another process may have held the lock for the same purpose.
        if release := await asyncio.to_thread(_complete_release, root):
            return release
        scratch = root / "download"
        await asyncio.to_thread(shutil.rmtree, scratch, ignore_errors=True)
        scratch.mkdir()
        try:
            await run_tool("apt-get", "download", *await _kernel_packages(), cwd=scratch, timeout=800)
            for archive in sorted(scratch.glob("*.deb")):
                await run_tool("dpkg", "-x", archive, scratch / "unpacked", timeout=300)
            return await asyncio.to_thread(_keep_needed, scratch / "unpacked", root)
        finally:
            await asyncio.to_thread(shutil.rmtree, scratch, ignore_errors=True)
