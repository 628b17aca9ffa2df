"""A guest whose memory can be told from its disk, and what its snapshots leave on a node."""

from agent.qemu import is_disk_in_use
from tests.harness.waiting import eventually
from tests.harness.workloads import start_vm

# Only the shell's memory knows the token, and /dev/shm is memory too.
COUNTER = """
trap exit TERM
token=$(cat /proc/sys/kernel/random/uuid); echo $token > /dev/shm/token
httpd -p 80 -h /dev/shm
n=0; while :; do n=$((n + 1)); echo "$n $token"; sleep 0.2; done
"""


def start_counter(lab, node, name, *flags):
    vm = start_vm(lab, node, name, COUNTER, *flags)
    eventually(lambda: lab.ign(node, "logs", name))
    return vm


def token(lab, node, vm):
    return eventually(lambda: lab.shell(node, vm, "cat /dev/shm/token"))


def counts(lab, node, vm):
    return [int(line.split()[0]) for line in lab.ign(node, "logs", vm).splitlines()]


def await_counting(lab, node, vm):
    before = len(counts(lab, node, vm))
    eventually(lambda: len(counts(lab, node, vm)) > before)


def history(lab, node, vm):
    return lab.get(node, f"/vms/{vm}/snapshots")


def stored_files(lab, node, family="*"):
    return sorted(lab.home(node).glob(f"data/snapshots/{family}/*"))


def qemu_runs(lab, node, vm_id):
    return is_disk_in_use(lab.home(node) / "data/vms" / vm_id / "disk.raw")
