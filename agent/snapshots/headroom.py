"""Snapshots leave the last of the disk alone: guests' disks are sparse, so their writes would fail too."""

import errno
import os
import shutil
from pathlib import Path

_RESERVE = 256 << 20
_STRIDE = 4 << 20


def check_room(directory: Path, wanted: int) -> None:
    usage = shutil.disk_usage(directory)
    if usage.free - wanted < min(_RESERVE, usage.total // 20):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


class Headroom:
    """Looks at the disk only once in a stride."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._granted = 0

    def take(self, size: int) -> None:
        if size > self._granted:
            check_room(self._directory, size + _STRIDE)
            self._granted = size + _STRIDE
        self._granted -= size
