"""Which CPU a new guest gets, and whether a guest's saved state can be loaded on another node."""

from msgspec.structs import replace

from swarm.records import Node, Platform, Vm
from swarm.state import State

_TSC_TOLERANCE = 0.0005


def _release(version: str) -> list[str]:
    # microvm is not a versioned machine type: its state is only stable within one QEMU release series.
    return version.split(".")[:2]


def first_mismatch(vm: Platform, node: Platform, node_name: str) -> str | None:
    """In words, with its remedy."""
    if vm.contract_version != node.contract_version:
        return (
            f"the VM was booted with contract version {vm.contract_version}, and {node_name} speaks "
            f"{node.contract_version}; run the same release of Ignite on both nodes"
        )
    if _release(vm.vmm_version) != _release(node.vmm_version):
        return (
            f"the VM runs on QEMU {vm.vmm_version}, and {node_name} has {node.vmm_version}; "
            "choose a node with the same QEMU release, or recreate the VM"
        )
    if vm.accelerator != node.accelerator:
        return (
            f"the VM runs under {vm.accelerator}, and {node_name} uses {node.accelerator}; "
            "`ign doctor` on each node says why"
        )
    remedy = "recreate the VM, which then gets a CPU that all nodes can run"
    if missing := sorted(set(vm.cpu_features) - set(node.cpu_features)):
        more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        return f"the VM uses the CPU feature {missing[0]}{more}, which {node_name} lacks; {remedy}"
    if vm.host_cpu and vm.host_cpu != node.host_cpu:
        return f"the VM sees the processor {vm.host_cpu}, and {node_name} has {node.host_cpu}; {remedy}"
    if abs(vm.tsc_khz - node.tsc_khz) > vm.tsc_khz * _TSC_TOLERANCE:
        return (
            f"the VM's clock counts at {vm.tsc_khz} kHz, and that of {node_name} at {node.tsc_khz} kHz; "
            "choose a node with the same processor, or use KVM"
        )
    return None


def restore_mismatch(formats: tuple[int, int], vm: Platform, node: Platform, node_name: str) -> str | None:
    """`formats` are the snapshot's, and the one that the node reads. The host's kernel does not count."""
    if formats[0] != formats[1]:
        return (
            f"the snapshot has format version {formats[0]}, and {node_name} reads version {formats[1]}; "
            "run the release of Ignite that took it"
        )
    mismatch = first_mismatch(vm, node, node_name)
    return mismatch and f"{mismatch}; --disk-only boots from the snapshot's disk anywhere"


def mismatch_on(state: State, vm: Vm, node: Node) -> str | None:
    """As far as the log knows. The destination checks again, against what it has at that moment."""
    if vm.platform and node.platform:
        return first_mismatch(state.platforms[vm.platform], state.platforms[node.platform], node.name)
    return None


def platform_for_new_vm(state: State, own: Platform) -> Platform:
    """The node's own CPU if the nodes are alike, else one with the features that they all have."""
    known = {node.platform for node in state.nodes.values() if node.platform}
    others = [state.platforms[key] for key in known if state.platforms[key].accelerator == own.accelerator]
    if all((other.host_cpu, other.cpu_features) == (own.host_cpu, own.cpu_features) for other in others):
        return own
    common = set(own.cpu_features).intersection(*(other.cpu_features for other in others))
    return replace(own, cpu_model="baseline", host_cpu="", cpu_features=tuple(sorted(common)))
