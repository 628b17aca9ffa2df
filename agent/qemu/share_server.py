"""A program that becomes virtiofsd, in a view of the file system that holds one share and nothing else.

Arguments: virtiofsd's path, a listening socket, the path to share, and `ro` or `rw`. virtiofsd can serve
only a directory, and not every version can refuse writes. So it serves a private tmpfs, on which the share
is mounted as `shared`, read-only if asked.
"""

import ctypes
import os
import resource
import stat
import struct
import sys
from pathlib import Path

_CLONE_NEWNS, _CLONE_NEWUSER = 0x20000, 0x10000000
_MS_REC, _MS_SLAVE = 0x4000, 0x80000
_SYS_OPEN_TREE, _SYS_MOVE_MOUNT, _SYS_MOUNT_SETATTR = 428, 429, 442
_AT_FDCWD, _AT_RECURSIVE, _OPEN_TREE_CLONE, _MOVE_MOUNT_F_EMPTY_PATH = -100, 0x8000, 1, 4
_READ_ONLY = struct.pack("4Q", 1, 0, 0, 0)
_ID_LIMIT = 1 << 31
_STAGE = Path("/run")  # any directory that every host has

_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def _arrange(shared: Path, read_only: bool) -> None:
    _checked(_libc.unshare(_CLONE_NEWNS))
    _checked(_libc.mount(None, b"/", None, ctypes.c_ulong(_MS_REC | _MS_SLAVE), None))
    # Taken first, since the stage may hide it.
    flags = _OPEN_TREE_CLONE | _AT_RECURSIVE | os.O_CLOEXEC
    tree = _checked(_libc.syscall(_SYS_OPEN_TREE, _AT_FDCWD, bytes(shared), flags))
    _checked(_libc.mount(b"tmpfs", bytes(_STAGE), b"tmpfs", ctypes.c_ulong(0), None))
    entry = _STAGE / "shared"
    (entry.mkdir if stat.S_ISDIR(os.fstat(tree).st_mode) else entry.touch)()
    _checked(_libc.syscall(_SYS_MOVE_MOUNT, tree, b"", _AT_FDCWD, bytes(entry), _MOVE_MOUNT_F_EMPTY_PATH))
    depth, size = _AT_RECURSIVE if read_only else 0, ctypes.c_size_t(len(_READ_ONLY))
    _checked(_libc.syscall(_SYS_MOUNT_SETATTR, _AT_FDCWD, bytes(_STAGE), depth, _READ_ONLY, size))


def _id_map(own: int) -> str:
    ranges = ((0, own, 1), (1, 1, own - 1), (own + 1, own + 1, _ID_LIMIT - own - 1))
    return "".join(f"{inside} {outside} {count}\n" for inside, outside, count in ranges if count > 0)


def _pose_as_root() -> None:
    """virtiofsd insists on root's capabilities. In this user namespace they do not reach root's own files."""
    maps = {"uid_map": _id_map(os.geteuid()), "gid_map": _id_map(os.getegid())}
    entered, tell = os.pipe()
    if not (mapper := os.fork()):  # only a process outside the namespace may map other users
        os.close(tell)
        os.read(entered, 1)
        for name, content in maps.items():
            Path(f"/proc/{os.getppid()}/{name}").write_text(content)
        os._exit(0)
    _checked(_libc.unshare(_CLONE_NEWUSER))
    os.close(tell)
    if os.waitpid(mapper, 0)[1]:
        sys.exit(1)  # it has said why


def main() -> None:
    program, listener, shared, mode = sys.argv[1:]
    try:
        _arrange(Path(shared), mode == "ro")
        if os.geteuid():
            _pose_as_root()
    except OSError as error:
        sys.exit(f"cannot share {shared}: {error.strerror}")
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # Both the virtiofsd written in C and its successor in Rust take this spelling.
    words = [
        f"--fd={listener}",
        "--rlimit-nofile=0",
        "-o",
        f"source={_STAGE}",
        "-o",
        "modcaps=-mknod:-setfcap",
    ]
    os.execve(program, [program, *words], {})


if __name__ == "__main__":
    main()
