import pytest

from agent.qemu import MachineSpec, Nic, Vmm
from agent.qemu.arguments import Descriptors, qemu_arguments

SPEC = MachineSpec(1, 512, '/a,read-only=off "b"', "/disk", (Nic("t,script=x", "02:00:00:00:00:01"),))


GIVEN = Descriptors(
    monitor=3,
    guest=4,
    console=5,
    rootfs=6,
    disks=[7],
    taps=[8],
    shares=[],
    kernel=(9, 10),
    memory=None,
    kvm=None,
)


def command_line(version="10.0.2", accelerator="tcg"):
    return qemu_arguments("a,b", SPEC, Vmm(version, accelerator, "max", 2_500_000), GIVEN, "boot")


def option(name, version="10.0.2", accelerator="tcg"):
    arguments = command_line(version, accelerator)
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
    assert option("-name") == "guest=a,,b"
    assert not any(name in word for word in command_line() for name in (SPEC.rootfs, SPEC.nics[0].tap))


def test_the_devices_of_a_plain_vm_keep_the_order_that_running_guests_rely_on():
    words = command_line()
    devices = [words[index + 1].split(",")[0] for index, word in enumerate(words) if word == "-device"]
    assert devices == [
        *("virtio-blk-device", "virtio-blk-device", "virtio-net-device"),
        *("virtio-serial-device", "virtserialport"),
    ]
