import json
from pathlib import Path

import pytest

from agent.guest import GuestKernel
from agent.qemu import MachineSpec, Nic, Vmm
from agent.qemu.spec import qemu_arguments

SPEC = MachineSpec(1, 512, '/a,read-only=off "b"', "/disk", (Nic("t,script=x", "02:00:00:00:00:01"),))


def option(name, version="10.0.2", accelerator="tcg"):
    kernel = GuestKernel(Path("/vmlinuz"), Path("/initramfs"), "6.1")
    vmm = Vmm(version, accelerator, "max", 2_500_000)
    arguments = qemu_arguments(SPEC, vmm, kernel, monitor_fd=3, guest_fd=4, incoming=False)
    return arguments[arguments.index(name) + 1]


@pytest.mark.parametrize(
    ("version", "accelerator", "size"),
    [
        ("7.2.19", "tcg", "524296K"),
        ("9.2.0", "tcg", "524296K"),
        ("10.0.2", "tcg", "524288K"),
        ("7.2.19", "kvm", "524288K"),
    ],
)
def test_ram_is_padded_only_where_migration_loses_pages(version, accelerator, size):
    assert option("-m", version, accelerator) == size


def test_only_an_emulated_guest_is_told_the_tsc_rate():
    assert "tsc_early_khz=2500000" in option("-append")
    assert "tsc" not in option("-append", accelerator="kvm")


def test_names_cannot_become_options():
    assert json.loads(option("-blockdev"))["filename"] == SPEC.rootfs
    assert "ifname=t,,script=x," in option("-netdev")
