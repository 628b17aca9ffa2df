"""The child process that takes a kernel out of an image's squashfs, and prints what is wrong if it cannot.

Nothing is mounted, and only regular files with plain names are written, all below its workspace.
"""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

from agent.guest.initramfs import build_initramfs
from agent.guest.kernel import find_kernel
from agent.images import limits
from agent.images.children import die_with_parent, yield_to_other_work
from agent.images.kernels import RESULT
from agent.images.tarstream import TarStream
from swarm.errors import IgniteError, InvalidInput
from swarm.host.files import write_atomically
from swarm.host.tools import find_tool

MAX_FILES_BYTES = 8 * limits.GIB
MAX_BOOT_BYTES = 256 * limits.MIB

_NAME = r"\w[\w.+~-]*"
_WANTED = re.compile(
    rf"(?a)boot/vmlinuz[\w.+~-]*|(usr/)?lib/modules/{_NAME}/(modules\.builtin|kernel(/{_NAME})+\.ko(\.\w+)?)"
)


def _unpack(rootfs: Path, root: Path) -> None:
    room = MAX_FILES_BYTES
    # All of it is read, because sqfs2tar 1.2 crashes if it is given --subdir twice.
    with subprocess.Popen(
        [find_tool("sqfs2tar"), "--no-xattr", "--no-hard-links", rootfs],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        preexec_fn=functools.partial(die_with_parent, os.getpid()),
    ) as process:
        assert process.stdout is not None
        stream = TarStream(process.stdout, "the image", limit=limits.UNPACKED_BYTES, needs_end_marker=False)
        for member, content in stream.members():
            if member.isreg() and _WANTED.fullmatch(member.name):
                if (room := room - member.size) < 0:
                    raise InvalidInput(f"its kernels take over {MAX_FILES_BYTES // limits.GIB} GiB")
                path = root / re.sub(r"^boot/vmlinuz-?", "boot/vmlinuz-", member.name)
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("wb") as file:
                    file.writelines(content)
    if process.returncode:
        raise InvalidInput(f"sqfs2tar failed with status {process.returncode}")


def extract_kernel(rootfs: Path, workspace: Path) -> None:
    _unpack(rootfs, workspace / "root")
    files = find_kernel(workspace / "root")
    initramfs = build_initramfs(files.modules)
    if files.image.stat().st_size + len(initramfs) > MAX_BOOT_BYTES:
        raise InvalidInput(f"the kernel and its modules exceed {MAX_BOOT_BYTES // limits.MIB} MiB")
    (workspace / RESULT).mkdir()
    parts = {"vmlinuz": files.image.read_bytes(), "initramfs": initramfs, "release": files.release.encode()}
    for name, content in parts.items():
        write_atomically(workspace / RESULT / name, content)
        (workspace / RESULT / name).chmod(0o644)  # each VMM reads it as a user of its own


def main(agent_pid: int, rootfs: Path, workspace: Path) -> None:
    die_with_parent(agent_pid)
    yield_to_other_work()
    try:
        extract_kernel(rootfs, workspace)
    except (IgniteError, OSError, UnicodeError, MemoryError, RecursionError) as error:
        problem = str(error).replace(str(workspace / "root"), "").partition("; ")[0] or type(error).__name__
        print(ascii(problem[:300])[1:-1], end="")


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]), Path(sys.argv[3]))
