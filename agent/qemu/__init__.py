"""All that knows QEMU."""

from agent.qemu.detection import detect_vmm, qemu_version
from agent.qemu.disk_mirror import DiskProgress
from agent.qemu.machine import Machine, RunState
from agent.qemu.outgoing import MemoryProgress
from agent.qemu.spec import Cpu, MachineSpec, Nic, Vmm

__all__ = [
    "Cpu",
    "DiskProgress",
    "Machine",
    "MachineSpec",
    "MemoryProgress",
    "Nic",
    "RunState",
    "Vmm",
    "detect_vmm",
    "qemu_version",
]
