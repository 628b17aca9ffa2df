"""QEMU's command line. It names no file: QEMU may open none, and inherits a descriptor for each."""

import json
from collections.abc import Iterator
from typing import Literal

import msgspec

from agent.guest.disk import MAX_SIZE_MIB
from agent.qemu.spec import Cpu, MachineSpec, Vmm, disk_node, share_tag

# template: boots, with its memory in a file. clone: maps that file, and awaits the rest of the state.
Start = Literal["boot", "incoming", "template", "clone"]

# The name that the machine gives its memory by default. With it, a clone migrates like any other VM.
_MEMORY = "microvm.ram"


class Descriptors(msgspec.Struct, frozen=True, kw_only=True):
    monitor: int
    guest: int
    console: int
    rootfs: int | None  # a template has no disks, only their places
    disks: list[int | None]
    taps: list[int]
    shares: list[int]
    kernel: tuple[int, int] | None  # with its initramfs; a guest that has booted elsewhere needs neither
    memory: int | None
    kvm: int | None


def _escaped(value: str) -> str:
    return value.replace(",", ",,")


def _opened_again(descriptor: int) -> str:
    """For options that take no descriptor set. The file's own mode counts, and no directory's."""
    return f"/proc/self/fd/{descriptor}"


def memory_kib(memory_mib: int, vmm: Vmm) -> int:
    # Under TCG, QEMU before 10 loses dirty pages in migration if RAM is a multiple of 256 KiB.
    loses_pages = vmm.accelerator == "tcg" and vmm.release < (10, 0)
    return memory_mib * 1024 + (8 if loses_pages else 0)


def _memory(spec: MachineSpec, vmm: Vmm, descriptor: int | None, start: Start) -> list[str]:
    size = f"{memory_kib(spec.memory_mib, vmm)}K"
    if descriptor is not None:
        sharing = "share=on" if start == "template" else "share=off,readonly=on,rom=off"
        backend = f"memory-backend-file,mem-path={_opened_again(descriptor)},{sharing}"
    elif spec.shares:
        backend = "memory-backend-memfd,share=on"  # virtiofsd works in the guest's memory
    else:
        return ["-m", size]
    return [
        *("-m", size, "-machine", f"memory-backend={_MEMORY}"),
        *("-object", f"{backend},id={_MEMORY},size={size},x-use-canonical-path-for-ramblock-id=off"),
    ]


def _accelerator(vmm: Vmm, kvm: int | None) -> str:
    if vmm.accelerator == "tcg":
        return "tcg,tb-size=128"
    return "kvm" if kvm is None else f"kvm,device=/dev/fdset/{kvm}"


def _cpu(cpu: Cpu | None, vmm: Vmm) -> str:
    if cpu is None:
        return vmm.cpu_model
    withheld = [f"{feature}=off" for feature in vmm.cpu_features if feature not in cpu.features]
    if cpu.model == "native":
        return ",".join([vmm.cpu_model, *withheld])
    given = [f"{_escaped(feature)}=on" for feature in cpu.features]
    return ",".join(["qemu64", f"vendor={_escaped(cpu.vendor)}", *given, *withheld])


def _kernel(vmm: Vmm, image: int, initramfs: int) -> list[str]:
    # A panic reboots at once, by triple fault, which -no-reboot turns into QEMU's exit.
    arguments = "console=ttyS0 quiet panic=-1 reboot=t cryptomgr.notests"
    # No guest loads a policy for the other security modules, or watches its pressure. Both slow every start.
    arguments += " lsm=landlock,yama psi=0"
    if vmm.accelerator == "tcg":
        # Emulated timers are too uneven to measure the TSC against: boots hang, or the TSC is given up.
        arguments += f" tsc_early_khz={vmm.tsc_khz} tsc=reliable no_timer_check"
    return ["-kernel", _opened_again(image), "-initrd", _opened_again(initramfs), "-append", arguments]


def _disk(node: str, descriptor: int | None, **options: object) -> list[str]:
    backend: dict[str, object] = {"driver": "file", "filename": f"/dev/fdset/{descriptor}"}
    if descriptor is None:
        # A clone's kernel keeps this size, so any real disk must fit in it. File systems know their own.
        backend = {"driver": "null-co", "size": MAX_SIZE_MIB << 20, "read-zeroes": True}
    # By default a full host disk would silently pause the VM.
    device = f"virtio-blk-device,id={node}-device,drive={node},serial={node},werror=report,rerror=report"
    return ["-blockdev", json.dumps({**backend, "node-name": node, **options}), "-device", device]


def _devices(spec: MachineSpec, given: Descriptors) -> Iterator[str]:
    """Their order is part of the migration format: changing it strands running VMs. Add only at the end."""
    writable, *volumes = given.disks
    yield from _disk("image", given.rootfs, **{"read-only": True})
    yield from _disk(disk_node(0), writable, discard="unmap")
    for index, (nic, tap) in enumerate(zip(spec.nics, given.taps, strict=True)):
        yield from ("-netdev", f"tap,id=net{index},fd={tap}")
        yield from ("-device", f"virtio-net-device,netdev=net{index},mac={_escaped(nic.mac)}")
    yield from ("-chardev", f"socket,id=guest,fd={given.guest},server=on,wait=off")
    yield from ("-device", "virtio-serial-device,max_ports=2")
    yield from ("-device", "virtserialport,chardev=guest,name=ignite")
    for index, volume in enumerate(volumes, 1):
        yield from _disk(disk_node(index), volume, discard="unmap")
    for index, share in enumerate(given.shares):
        tag = share_tag(index)
        yield from ("-chardev", f"socket,id={tag},fd={share}")
        yield from ("-device", f"vhost-user-fs-device,chardev={tag},tag={tag}")


def qemu_arguments(name: str, spec: MachineSpec, vmm: Vmm, given: Descriptors, start: Start) -> list[str]:
    in_sets = [
        number for number in (given.console, given.kvm, given.rootfs, *given.disks) if number is not None
    ]
    return [
        *(
            "-name",
            f"guest={_escaped(name)}",
            "-nodefaults",
            "-no-user-config",
            "-display",
            "none",
            "-no-reboot",
        ),
        *("-sandbox", "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny"),
        *(word for number in in_sets for word in ("-add-fd", f"fd={number},set={number}")),
        # The stream's self-description would be sent while the VM is paused, and nothing reads it.
        *("-machine", "microvm,acpi=on,rtc=on,suppress-vmdesc=on,dump-guest-core=off"),
        *("-accel", _accelerator(vmm, given.kvm), "-cpu", _cpu(spec.cpu, vmm), "-smp", str(spec.vcpus)),
        *_memory(spec, vmm, given.memory, start),
        *(_kernel(vmm, *given.kernel) if given.kernel else ()),
        *(
            "-chardev",
            f"socket,id=monitor,fd={given.monitor},server=on,wait=off",
            "-mon",
            "monitor,mode=control",
        ),
        *(
            "-chardev",
            f"file,id=console,path=/dev/fdset/{given.console},append=on",
            "-serial",
            "chardev:console",
        ),
        *("-global", "virtio-mmio.force-legacy=false"),
        *_devices(spec, given),
        *(("-S", "-incoming", "defer") if start in ("incoming", "clone") else ()),
    ]
