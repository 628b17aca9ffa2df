"""The kernel modules that a guest needs, in the order to load them."""

import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import zstandard

from swarm.errors import HostError

_REQUIRED = ("virtio_mmio", "virtio_console", "virtio_blk", "virtio_net", "squashfs", "ext4", "overlay")
# Older kernels' ext4 asks for this checksum by name when it mounts, so no dependency lists it.
_CHECKSUM = "crc32c_generic"
SHARING_MODULE = "virtiofs"  # a kernel without it runs every VM that mounts nothing of the host's

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".ko": bytes,
    ".gz": gzip.decompress,
    ".xz": lzma.decompress,
    ".zst": lambda packed: zstandard.ZstdDecompressor().decompressobj().decompress(packed),
}
# Read from the module itself: an unpacked package has no modules.dep.
_DEPENDS = re.compile(rb"(?<![\w-])depends=([\w,-]*)\0")


def _module_name(file_name: str) -> str:
    return Path(file_name).name.partition(".")[0].replace("-", "_")


def read_module(path: Path) -> bytes:
    try:
        return _DECOMPRESSORS[path.suffix](path.read_bytes())
    except (OSError, EOFError, lzma.LZMAError, zlib.error, zstandard.ZstdError) as error:
        raise HostError(f"cannot read the kernel module {path}: {error}") from None


def has_module(directory: Path, name: str) -> bool:
    built_in = map(_module_name, (directory / "modules.builtin").read_text().split())
    return name in built_in or any(directory.rglob(f"{name}.ko*"))


def needed_modules(directory: Path) -> list[Path]:
    """`directory` is a kernel's /lib/modules/RELEASE. Each module comes after those it depends on."""
    try:
        settled = set(map(_module_name, (directory / "modules.builtin").read_text().split()))
    except OSError as error:
        raise HostError(f"{directory} is not a kernel's module directory: {error.strerror}") from None
    files = {
        _module_name(path.name): path
        for path in sorted((directory / "kernel").rglob("*.ko*"))
        if path.suffix in _DECOMPRESSORS
    }
    ordered: list[Path] = []

    def add(name: str) -> None:
        if name in settled:
            return
        settled.add(name)
        if name not in files:
            raise HostError(f"the kernel of {directory} lacks the module {name}")
        depends = _DEPENDS.search(read_module(files[name]))
        for dependency in filter(None, depends[1].decode().split(",") if depends else ()):
            add(_module_name(dependency))
        ordered.append(files[name])

    for name in (*filter(files.__contains__, (_CHECKSUM, SHARING_MODULE)), *_REQUIRED):
        add(name)
    return ordered
