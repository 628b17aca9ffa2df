"""A program that becomes virtiofsd, in a view of the file system that holds one share and nothing else.

Arguments: virtiofsd's path, a listening socket, the path to share, and `ro` or `rw`. virtiofsd can serve
only a directory, and not every version can refuse writes. So it serves a private tmpfs, on which the share
is mounted as `shared`, read-only if asked.
"""

import ctypes
import os
import re
import resource
import struct
import sys
from pathlib import Path

_CLONE_NEWNS = 0x20000
_MS_BIND, _MS_REC, _MS_SLAVE = 0x1000, 0x4000, 0x80000
_SYS_MOUNT_SETATTR, _AT_FDCWD, _AT_RECURSIVE = 442, -100, 0x8000
_READ_ONLY = struct.pack("4Q", 1, 0, 0, 0)
# Those that virtiofsd keeps, by number. It refuses to start if it is to keep one that it was not given.
_CAPABILITIES = {"chown": 0, "dac_override": 1, "fowner": 3, "fsetid": 4, "setgid": 6, "setuid": 7}
_WITHHELD = ("mknod", "setfcap")

_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> None:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _mount(source: bytes, target: Path, kind: bytes | None, flags: int) -> None:
    _checked(_libc.mount(source, bytes(target), kind, ctypes.c_ulong(flags), None))


def _forbid_writes(path: Path, flags: int) -> None:
    size = ctypes.c_size_t(len(_READ_ONLY))
    _checked(_libc.syscall(_SYS_MOUNT_SETATTR, _AT_FDCWD, bytes(path), flags, _READ_ONLY, size))


def _arrange(stage: Path, shared: Path, read_only: bool) -> None:
    stage.mkdir(mode=0o700, exist_ok=True)
    _checked(_libc.unshare(_CLONE_NEWNS))
    _mount(b"none", Path("/"), None, _MS_REC | _MS_SLAVE)
    _mount(b"tmpfs", stage, b"tmpfs", 0)
    entry = stage / "shared"
    (entry.mkdir if shared.is_dir() else entry.touch)()
    _mount(bytes(shared), entry, None, _MS_BIND | _MS_REC)
    _forbid_writes(stage, _AT_RECURSIVE if read_only else 0)


def _unwanted_capabilities() -> list[str]:
    (held,) = re.findall(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    return [*_WITHHELD, *(name for name, bit in _CAPABILITIES.items() if not int(held, 16) >> bit & 1)]


def main() -> None:
    program, listener, shared, mode = sys.argv[1:]
    stage = Path("shares").absolute()
    try:
        _arrange(stage, Path(shared), mode == "ro")
    except OSError as error:
        sys.exit(f"cannot share {shared}: {error.strerror}")
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # Both the virtiofsd written in C and its successor in Rust take this spelling.
    options = (f"source={stage.name}", "modcaps=" + ":".join(f"-{name}" for name in _unwanted_capabilities()))
    words = [f"--fd={listener}", "--rlimit-nofile=0", *(word for each in options for word in ("-o", each))]
    os.execve(program, [program, *words], {})


if __name__ == "__main__":
    main()
