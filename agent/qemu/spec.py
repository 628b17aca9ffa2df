"""What a machine is made of."""

import hashlib
from typing import Literal

import msgspec

from swarm.overlay.names import SPARE_TAP_PREFIX

QEMU = "qemu-system-x86_64"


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

    @property
    def release(self) -> tuple[int, ...]:
        return tuple(map(int, self.version.split(".")[:2]))


class Cpu(msgspec.Struct, frozen=True):
    """Exactly these features, on the host's own CPU or on a generic one that is the same on every host."""

    model: Literal["native", "baseline"]
    vendor: str
    features: tuple[str, ...]


class Nic(msgspec.Struct, frozen=True):
    """A tap that does not exist is made, and lasts as long as the machine."""

    tap: str
    mac: str


class Share(msgspec.Struct, frozen=True):
    path: str
    read_only: bool


class MachineSpec(msgspec.Struct, frozen=True):
    vcpus: int
    memory_mib: int
    rootfs: str
    disk: str
    nics: tuple[Nic, ...] = ()
    cpu: Cpu | None = None  # all that the host has
    volumes: tuple[str, ...] = ()
    shares: tuple[Share, ...] = ()
    iops_limit: int = 0  # for all writable disks together


def spare_nic(owner: str, card: int) -> Nic:
    """A card that is on no network."""
    digest = hashlib.sha256(owner.encode()).hexdigest()
    return Nic(f"{SPARE_TAP_PREFIX}{digest[:10]}{card:x}", f"02:00:00:00:00:{card:02x}")


def disk_node(index: int) -> str:
    """Of the writable disks: the VM's own, then its volumes. The guest sees it as the disk's serial."""
    return f"volume{index}" if index else "writable"


def share_tag(index: int) -> str:
    return f"share{index}"
