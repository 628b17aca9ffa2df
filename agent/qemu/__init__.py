"""All that knows QEMU."""

from agent.qemu.arguments import memory_kib
from agent.qemu.detection import detect_vmm, qemu_version
from agent.qemu.disk_mirror import DiskProgress
from agent.qemu.machine import Machine, RunState
from agent.qemu.outgoing import MemoryProgress
from agent.qemu.process import is_disk_in_use
from agent.qemu.spec import Cpu, MachineSpec, Nic, Share, Vmm, disk_node, share_tag, spare_nic
from agent.qemu.templates import Templates

__all__ = [
    "Cpu",
    "DiskProgress",
    "Machine",
    "MachineSpec",
    "MemoryProgress",
    "Nic",
    "RunState",
    "Share",
    "Templates",
    "Vmm",
    "detect_vmm",
    "disk_node",
    "is_disk_in_use",
    "memory_kib",
    "qemu_version",
    "share_tag",
    "spare_nic",
]
