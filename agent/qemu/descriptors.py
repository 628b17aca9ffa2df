"""Opens all that one QEMU may touch."""

import contextlib
import fcntl
import os
import socket
import struct
from pathlib import Path

from agent.guest import GuestKernel
from agent.qemu.arguments import Descriptors, Start
from agent.qemu.confinement import KVM_DEVICE, takes_kvm_descriptor
from agent.qemu.logs import CONSOLE_LOG
from agent.qemu.shares import serve_share
from agent.qemu.spec import MachineSpec, Vmm
from swarm.errors import HostError
from swarm.host.processes import Process
from swarm.host.sockets import listen_at

MONITOR_SOCKET = "qmp.sock"
GUEST_SOCKET = "guest.sock"

_TUNSETIFF = 0x400454CA
_TAP_WITH_OFFLOADS = 0x0002 | 0x1000 | 0x4000  # IFF_TAP, IFF_NO_PI, IFF_VNET_HDR


class Inheritance(contextlib.ExitStack):
    """Closes the agent's copies on exit."""

    def __init__(self) -> None:
        super().__init__()
        self.numbers: list[int] = []
        self.helpers: list[Process] = []

    def file(self, path: str | Path, flags: int) -> int:
        return self._keep(os.open(path, flags | os.O_CLOEXEC, 0o600))

    def _socket(self, opened: socket.socket) -> int:
        return self._keep(opened.detach())

    def _keep(self, number: int) -> int:
        self.callback(os.close, number)
        self.numbers.append(number)
        return number

    def _tap(self, name: str) -> int:
        number = self.file("/dev/net/tun", os.O_RDWR)
        try:
            fcntl.ioctl(number, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TAP_WITH_OFFLOADS))
        except OSError as error:
            raise HostError(f"cannot open the tap {name}: {error.strerror}; run `ign doctor`") from None
        return number

    def open_all(
        self,
        directory: Path,
        spec: MachineSpec,
        vmm: Vmm,
        kernel: GuestKernel,
        start: Start,
        memory: int | None,
    ) -> Descriptors:
        """The sockets listen before QEMU starts, so nobody has to wait for them to appear."""
        has_disks, boots = start != "template", start in ("boot", "template")
        shares = []
        for share in spec.shares:
            connection, server = serve_share(directory, share)
            shares.append(self._socket(connection))
            self.helpers.append(server)
        return Descriptors(
            monitor=self._socket(listen_at(directory / MONITOR_SOCKET)),
            guest=self._socket(listen_at(directory / GUEST_SOCKET)),
            console=self.file(directory / CONSOLE_LOG, os.O_WRONLY | os.O_CREAT | os.O_APPEND),
            rootfs=self.file(spec.rootfs, os.O_RDONLY) if has_disks else None,
            disks=[self.file(path, os.O_RDWR) if has_disks else None for path in (spec.disk, *spec.volumes)],
            taps=[self._tap(nic.tap) for nic in spec.nics],
            shares=shares,
            kernel=(self.file(kernel.image, os.O_RDONLY), self.file(kernel.initramfs, os.O_RDONLY))
            if boots
            else None,
            memory=None if memory is None else self._keep(os.dup(memory)),
            kvm=self.file(KVM_DEVICE, os.O_RDWR) if takes_kvm_descriptor(vmm) else None,
        )
