"""Whether a VM's state, taken from one VMM, can be loaded into another."""

import msgspec

from swarm.errors import Conflict

_TSC_TOLERANCE = 0.0005


class Platform(msgspec.Struct, frozen=True):
    contract_version: int
    vmm_version: str
    accelerator: str
    cpu_model: str
    tsc_khz: int  # under TCG, where the guest's clock is the host's TSC; else 0


def _release(version: str) -> list[str]:
    # microvm is not a versioned machine type: its state is only stable within one QEMU release series.
    return version.split(".")[:2]


def check_compatible(vm: Platform, node: Platform, node_name: str) -> None:
    """Names the first mismatch and its remedy."""
    if vm.contract_version != node.contract_version:
        raise Conflict(
            f"the VM was booted with contract version {vm.contract_version}, and {node_name} speaks "
            f"{node.contract_version}; run the same release of Ignite on both nodes"
        )
    if _release(vm.vmm_version) != _release(node.vmm_version):
        raise Conflict(
            f"the VM runs on QEMU {vm.vmm_version}, and {node_name} has {node.vmm_version}; "
            "choose a node with the same QEMU release, or recreate the VM"
        )
    if vm.accelerator != node.accelerator:
        raise Conflict(
            f"the VM runs under {vm.accelerator}, and {node_name} uses {node.accelerator}; "
            "`ign doctor` on each node says why"
        )
    if vm.cpu_model != node.cpu_model:
        raise Conflict(
            f"the VM's CPU is {vm.cpu_model}, and {node_name} offers {node.cpu_model}; "
            "choose a node with the same processor"
        )
    if abs(vm.tsc_khz - node.tsc_khz) > vm.tsc_khz * _TSC_TOLERANCE:
        raise Conflict(
            f"the VM's clock counts at {vm.tsc_khz} kHz, and that of {node_name} at {node.tsc_khz} kHz; "
            "choose a node with the same processor, or use KVM"
        )
