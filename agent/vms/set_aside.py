"""Data that no state accounts for is never deleted."""

import contextlib
import os
from pathlib import Path


def set_aside(directory: Path) -> Path:
    """Blocks. `directory` is a VM's or a volume's. Returns its new place."""
    target = directory.parent.with_name("set-aside") / f"{directory.name}-{os.urandom(4).hex()}"
    target.parent.mkdir(mode=0o700, exist_ok=True)
    with contextlib.suppress(FileNotFoundError):
        directory.rename(target)
    return target
