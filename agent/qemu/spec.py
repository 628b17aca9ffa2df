"""What a machine is made of, and the QEMU command line that follows from it."""

import json
from pathlib import Path
from typing import Literal

import msgspec

from agent.guest import GuestKernel

QEMU = "qemu-system-x86_64"
WRITABLE_NODE = "writable"

# Files in a machine's directory, which is QEMU's working directory.
PID_FILE = "qemu.pid"
CONSOLE_LOG = "console.log"


class Vmm(msgspec.Struct, frozen=True):
    """How this host runs VMs.

    Under KVM a guest sees `host_cpu`. Under TCG that is empty, and the guest's clock relies on `tsc_khz`.
    """

    version: str
    accelerator: Literal["kvm", "tcg"]
    cpu_model: str
    tsc_khz: int
    kvm_problem: str = ""
    host_cpu: str = ""
    cpu_vendor: str = ""
    cpu_features: tuple[str, ...] = ()
    known_cpu_features: tuple[str, ...] = ()


class Cpu(msgspec.Struct, frozen=True):
    """Exactly these features, on the host's own CPU or on a generic one that is the same on every host."""

    model: Literal["native", "baseline"]
    vendor: str
    features: tuple[str, ...]


class Nic(msgspec.Struct, frozen=True):
    tap: str
    mac: str


class MachineSpec(msgspec.Struct, frozen=True):
    vcpus: int
    memory_mib: int
    rootfs: str
    disk: str
    nics: tuple[Nic, ...] = ()
    cpu: Cpu | None = None  # all that the host has


def _escaped(value: str) -> str:
    return value.replace(",", ",,")


def _memory_kib(spec: MachineSpec, vmm: Vmm) -> int:
    # Under TCG, QEMU before 10 loses dirty pages in migration if RAM is a multiple of 256 KiB.
    loses_pages = vmm.accelerator == "tcg" and int(vmm.version.partition(".")[0]) < 10
    return spec.memory_mib * 1024 + (8 if loses_pages else 0)


def _cpu(cpu: Cpu | None, vmm: Vmm) -> str:
    if cpu is None:
        return vmm.cpu_model
    withheld = [f"{feature}=off" for feature in vmm.cpu_features if feature not in cpu.features]
    if cpu.model == "native":
        return ",".join([vmm.cpu_model, *withheld])
    given = [f"{_escaped(feature)}=on" for feature in cpu.features]
    return ",".join(["qemu64", f"vendor={_escaped(cpu.vendor)}", *given, *withheld])


def _kernel_arguments(vmm: Vmm) -> str:
    # A panic reboots at once, by triple fault, which -no-reboot turns into QEMU's exit.
    arguments = "console=ttyS0 quiet panic=-1 reboot=t cryptomgr.notests"
    if vmm.accelerator == "tcg":
        # Emulated timers are too uneven to measure the TSC against: boots hang, or the TSC is given up.
        arguments += f" tsc_early_khz={vmm.tsc_khz} tsc=reliable no_timer_check"
    return arguments


def _disk(node: str, path: str, **options: object) -> list[str]:
    backend = {"driver": "file", "node-name": node, "filename": str(Path(path).absolute()), **options}
    # By default a full host disk would silently pause the VM.
    device = f"virtio-blk-device,drive={node},serial={node},werror=report,rerror=report"
    return ["-blockdev", json.dumps(backend, ensure_ascii=False), "-device", device]


def _nic(index: int, nic: Nic) -> list[str]:
    return [
        *("-netdev", f"tap,id=net{index},ifname={_escaped(nic.tap)},script=no,downscript=no"),
        *("-device", f"virtio-net-device,netdev=net{index},mac={_escaped(nic.mac)}"),
    ]


def qemu_arguments(
    spec: MachineSpec, vmm: Vmm, kernel: GuestKernel, *, monitor_fd: int, guest_fd: int, incoming: bool
) -> list[str]:
    """The devices and their order are part of the migration format: changing them strands running VMs."""
    return [
        *("-nodefaults", "-no-user-config", "-display", "none", "-no-reboot", "-pidfile", PID_FILE),
        *("-sandbox", "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny"),
        # The stream's self-description would be sent while the VM is paused, and nothing reads it.
        *("-machine", "microvm,acpi=on,rtc=on,suppress-vmdesc=on"),
        *("-accel", "kvm" if vmm.accelerator == "kvm" else "tcg,tb-size=128"),
        *("-cpu", _cpu(spec.cpu, vmm), "-smp", str(spec.vcpus), "-m", f"{_memory_kib(spec, vmm)}K"),
        *("-kernel", str(kernel.image), "-initrd", str(kernel.initramfs), "-append", _kernel_arguments(vmm)),
        *(
            "-chardev",
            f"socket,id=monitor,fd={monitor_fd},server=on,wait=off",
            "-mon",
            "monitor,mode=control",
        ),
        *("-chardev", f"file,id=console,path={CONSOLE_LOG},append=on", "-serial", "chardev:console"),
        *("-global", "virtio-mmio.force-legacy=false"),
        *_disk("image", spec.rootfs, **{"read-only": True}),
        *_disk(WRITABLE_NODE, spec.disk, discard="unmap"),
        *(argument for index, nic in enumerate(spec.nics) for argument in _nic(index, nic)),
        *("-chardev", f"socket,id=guest,fd={guest_fd},server=on,wait=off"),
        *(
            "-device",
            "virtio-serial-device,max_ports=2",
            "-device",
            "virtserialport,chardev=guest,name=ignite",
        ),
        *(("-S", "-incoming", "defer") if incoming else ()),
    ]
