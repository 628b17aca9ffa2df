"""The initramfs: init and its modules, as a cpio archive that depends on nothing but their bytes."""

import stat
from collections.abc import Sequence
from pathlib import Path

from agent.guest.modules import read_module
from swarm.errors import HostError

_INIT = Path(__file__).with_name("ignite-init")
_CONSOLE_DEVICE = (5, 1)


def _padded(content: bytes) -> bytes:
    return content + bytes(-len(content) % 4)


def _entry(name: str, mode: int, content: bytes = b"", device: tuple[int, int] = (0, 0)) -> bytes:
    path = name.encode() + b"\0"
    # "newc": inode, mode, uid, gid, links, mtime, size, device, special device, name size, checksum.
    numbers = (0, mode, 0, 0, 1, 0, len(content), 0, 0, *device, len(path), 0)
    return _padded(b"070701" + b"".join(b"%08X" % number for number in numbers) + path) + _padded(content)


def build_initramfs(modules: Sequence[Path]) -> bytes:
    """Uncompressed: unpacking would cost every boot more than the 2 MB cost the cache."""
    try:
        init = _INIT.read_bytes()
    except FileNotFoundError:
        raise HostError(f"{_INIT} was not built; install Ignite with pip, which compiles it") from None
    return b"".join(
        [
            _entry("dev", stat.S_IFDIR | 0o755),
            _entry("dev/console", stat.S_IFCHR | 0o600, device=_CONSOLE_DEVICE),
            _entry("init", stat.S_IFREG | 0o755, init),
            _entry("modules", stat.S_IFDIR | 0o755),
            *(
                _entry(f"modules/{index:03}-{path.name.partition('.')[0]}", stat.S_IFREG, read_module(path))
                for index, path in enumerate(modules)
            ),
            _entry("TRAILER!!!", 0),
        ]
    )
