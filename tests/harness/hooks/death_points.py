"""`die-at` holds a number N: the agent is killed just before the Nth step that it takes for a VM."""

import os
import signal
import sys
from pathlib import Path

ORDER, REPORT = Path("die-at"), Path("died-at")
_FILE_EVENTS = ("os.mkdir", "os.rename", "os.remove", "os.rmdir", "shutil.rmtree")
_steps = 0


def _step(description):
    global _steps
    try:
        limit = int(ORDER.read_text())
    except (FileNotFoundError, ValueError):
        _steps = 0
        return
    _steps += 1
    if _steps == limit:
        REPORT.write_text(description)
        ORDER.unlink()
        os.kill(os.getpid(), signal.SIGKILL)


def _audit(event, arguments):
    is_write = event == "open" and arguments[2] & os.O_CREAT
    if (is_write or event in _FILE_EVENTS) and "/data/vms/" in str(arguments[0]):
        _step(f"{event} {arguments[0]}")


def _before_and_after(owner, name):
    original = getattr(owner, name)

    async def stepped(*arguments, **options):
        _step(f"before {name}")
        result = await original(*arguments, **options)
        _step(f"after {name}")
        return result

    setattr(owner, name, stepped)


def install():
    from agent.guest import Guest
    from agent.qemu import Machine
    from agent.vms.reports import Reports
    from swarm.overlay.network import Overlay

    sys.addaudithook(_audit)
    for owner, names in (
        (Overlay, ("create_tap", "remove_tap")),
        (Machine, ("run_state", "kill")),
        (Guest, ("boot", "signal")),
        (Reports, ("tell",)),
    ):
        for name in names:
            _before_and_after(owner, name)
