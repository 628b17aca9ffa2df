from collections.abc import Sequence

from agent.guest import CONTRACT_VERSION
from agent.qemu import Vmm
from swarm.errors import InvalidInput
from swarm.records import Platform


def offered_platform(vmm: Vmm, hidden_cpu_features: Sequence[str]) -> Platform:
    if unknown := sorted(set(hidden_cpu_features) - set(vmm.known_cpu_features)):
        raise InvalidInput(
            f"vm.hidden_cpu_features names {unknown[0]!r}, which QEMU does not know; "
            "`ign node inspect` lists the features"
        )
    return Platform(
        contract_version=CONTRACT_VERSION,
        vmm_version=vmm.version,
        accelerator=vmm.accelerator,
        cpu_model="native",
        host_cpu=vmm.host_cpu,
        cpu_vendor=vmm.cpu_vendor,
        cpu_features=tuple(sorted(set(vmm.cpu_features) - set(hidden_cpu_features))),
        tsc_khz=vmm.tsc_khz if vmm.accelerator == "tcg" else 0,
    )
