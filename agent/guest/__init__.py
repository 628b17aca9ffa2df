"""What runs inside a VM, and the host's side of talking to it. Nothing here knows the VMM."""

from agent.guest.channel import GuestLost, StartFailed
from agent.guest.client import WORKLOAD, Guest, Sockets
from agent.guest.contract import CONTRACT_VERSION, BootContract, Interface
from agent.guest.disk import create_disk
from agent.guest.kernel import GuestKernel, prepare_kernel
from agent.guest.kernel_package import fetch_kernel
from agent.guest.processes import ProcessSpec
from agent.guest.records import Exit, Output

__all__ = [
    "CONTRACT_VERSION",
    "WORKLOAD",
    "BootContract",
    "Exit",
    "Guest",
    "GuestKernel",
    "GuestLost",
    "Interface",
    "Output",
    "ProcessSpec",
    "Sockets",
    "StartFailed",
    "create_disk",
    "fetch_kernel",
    "prepare_kernel",
]
