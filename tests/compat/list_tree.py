"""Prints a line for each file below a directory. It runs both in a guest and on the host."""

import os
import stat
import sys
import zlib
from pathlib import Path

PLACED_BY_IGNITE = {"dev", "proc", "sys", "etc/hostname", "etc/hosts", "etc/resolv.conf"}


def describe(path, status):
    facts = [oct(status.st_mode), status.st_uid, status.st_gid]
    if stat.S_ISLNK(status.st_mode):
        return [*facts, os.readlink(path)]  # noqa: PTH115 (pathlib would tidy the target)
    facts += [(name, os.getxattr(path, name)) for name in sorted(os.listxattr(path))]
    if not stat.S_ISDIR(status.st_mode):
        facts += [status.st_nlink, status.st_rdev, int(status.st_mtime)]
    if stat.S_ISREG(status.st_mode):
        facts += [status.st_size, zlib.crc32(Path(path).read_bytes())]
    return facts


def walk(directory):
    for entry in os.scandir(directory):
        if (path := entry.path.removeprefix("./")) not in PLACED_BY_IGNITE:
            yield ascii([path, *describe(path, entry.stat(follow_symlinks=False))])
            if entry.is_dir(follow_symlinks=False):
                yield from walk(path)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    print("\n".join(walk(".")))
