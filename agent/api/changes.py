"""What a VM has changed in its image's files."""

import posixpath
from collections.abc import AsyncGenerator

from agent.api.helpers import helper_output, helper_process
from agent.guest.helpers import Helper, Job
from agent.peers.owners import Owners
from swarm.commands.vms import existing_vm
from swarm.records import Vm
from swarm.specs import VmSpec
from swarm.store import Store

_SECRETS = "/run/secrets"
_IN_EVERY_VM = ("/dev", "/proc", "/sys", "/etc/hostname", "/etc/hosts", "/etc/resolv.conf")


def _placed_by_ignite(spec: VmSpec) -> list[str]:
    return [
        *_IN_EVERY_VM,
        *(mount.target for mount in spec.mounts),
        *([_SECRETS] if spec.secrets else []),
        *(posixpath.join(_SECRETS, grant.target or grant.source) for grant in spec.secrets),
        *(posixpath.join("/", grant.target or grant.source) for grant in spec.configs),
    ]


def read_changes(store: Store, owners: Owners, vm: Vm, *, pause: bool) -> AsyncGenerator[bytes, None]:
    """The writable layer as an uncompressed OCI layer. It comes from the guest, so it is untrusted.

    Close the generator when leaving it early: that is what ends the pause.
    """
    vm = existing_vm(store.state, vm.id)
    omitted = tuple(path.encode() for path in _placed_by_ignite(vm.spec))
    return helper_output(helper_process(owners, vm, Helper(Job.CHANGES, omitted, pause=pause)), vm)
