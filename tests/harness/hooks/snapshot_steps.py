"""`strike` holds `kill STEP` or `fail STEP`: the agent dies, or finds its disk full, just after that step."""

import asyncio
import contextlib
import errno
import os
import signal
from pathlib import Path

ORDER = Path("strike")


def _strike(step):
    with contextlib.suppress(FileNotFoundError):
        blow, _, wanted = ORDER.read_text().partition(" ")
        if wanted == step:
            ORDER.unlink()
            if blow == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _after(owner, name):
    original = getattr(owner, name)

    async def stepped(*arguments, **options):
        result = await original(*arguments, **options)
        await asyncio.to_thread(_strike, f"{owner.__name__}.{name}")
        return result

    setattr(owner, name, stepped)


def install():
    from agent.guest import Guest
    from agent.qemu import Machine
    from agent.qemu.disk_mirror import DiskMirror
    from agent.snapshots.shelf import Shelf
    from agent.vms.resources import Resources
    from agent.vms.restoring import Restorer

    for owner, names in (
        (DiskMirror, ("copy_into", "finish")),
        (Machine, ("save_live", "halt", "save_halted", "load")),
        (Shelf, ("commit",)),
        (Resources, ("power_off", "launch_unwired", "finish_restore")),
        (Restorer, ("_put_disks",)),
        (Guest, ("renew",)),
    ):
        for name in names:
            _after(owner, name)
