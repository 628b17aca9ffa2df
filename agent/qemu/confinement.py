"""Each QEMU runs as a user of its own, who owns no file and no other process."""

from pathlib import Path

from agent.qemu.spec import Vmm
from swarm.host.tools import find_tool

KVM_DEVICE = Path("/dev/kvm")
# Above all ranges that distributions, systemd and container tools hand out.
FIRST_USER_ID = 0x7000_0000

# The user's id is FIRST_USER_ID plus the process's, so it is unique on the host with no records kept, however
# many agents run there. The sandbox forbids forks, so no process is left to share it with a later one.
_DROP_PRIVILEGES = f"""\
echo $$ >"$1" || exit
ulimit -c 0
user=$(({FIRST_USER_ID} + $$)) setpriv=$2
shift 2
exec "$setpriv" --reuid=$user --regid=$user --inh-caps=-all --ambient-caps=-all --no-new-privs "$@"
"""


def takes_kvm_descriptor(vmm: Vmm) -> bool:
    return vmm.accelerator == "kvm" and vmm.release >= (9, 0)


def _groups(vmm: Vmm) -> str:
    """An older QEMU opens the device itself."""
    if vmm.accelerator == "kvm" and not takes_kvm_descriptor(vmm) and (group := KVM_DEVICE.stat().st_gid):
        return f"--groups={group}"
    return "--clear-groups"


def confined(command: list[str], vmm: Vmm, pid_file: str) -> list[str]:
    """Runs `command` in the same process, whose id is first written to `pid_file`."""
    wrapper = [find_tool("sh"), "-c", _DROP_PRIVILEGES, "sh", pid_file, find_tool("setpriv"), _groups(vmm)]
    return [find_tool("env"), "-i", *wrapper, "--", *command]
