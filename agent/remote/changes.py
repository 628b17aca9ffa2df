"""What a VM has changed in its image's files."""

from collections.abc import AsyncGenerator

from agent.guest.helpers import Helper, Job
from agent.peers.owners import Owners
from agent.remote.helpers import helper_output, helper_process
from agent.vms.contract import guest_mounts
from swarm.commands.vms import existing_vm
from swarm.records import Vm
from swarm.store import Store

_IN_EVERY_VM = ("/dev", "/proc", "/sys", "/etc/hostname", "/etc/hosts", "/etc/resolv.conf")


def read_changes(store: Store, owners: Owners, vm: Vm, *, pause: bool) -> AsyncGenerator[bytes, None]:
    """The writable layer as an uncompressed OCI layer. It comes from the guest, so it is untrusted.

    Close the generator when leaving it early: that is what ends the pause.
    """
    vm = existing_vm(store.state, vm.id)
    placed = (*_IN_EVERY_VM, *(mount.target for mount in guest_mounts(vm.spec)))
    omitted = tuple(path.encode() for path in placed)
    return helper_output(helper_process(owners, vm, Helper(Job.CHANGES, omitted, pause=pause)), vm)
