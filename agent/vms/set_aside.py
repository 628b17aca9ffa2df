"""Data that no state accounts for is never deleted."""

import contextlib
import os
import shutil
from pathlib import Path

from swarm.host.files import sync_directory


def _place_for(directory: Path) -> Path:
    target = directory.parent.with_name("set-aside") / f"{directory.name}-{os.urandom(4).hex()}"
    target.parent.mkdir(mode=0o700, exist_ok=True)
    return target


def set_links_aside(directory: Path) -> Path:
    """Blocks. For a directory that stays in use, and whose files never change. Returns its twin."""
    target = shutil.copytree(directory, _place_for(directory), copy_function=os.link)
    for each in (target, target.parent, target.parent.parent):
        sync_directory(each)
    return target


def set_aside(directory: Path) -> Path:
    """Blocks. `directory` is a VM's or a volume's. Returns its new place."""
    target = _place_for(directory)
    with contextlib.suppress(FileNotFoundError):
        directory.rename(target)
    return target
