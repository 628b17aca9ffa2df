"""Choosing the accelerator by booting a guest: /dev/kvm can open on a host where no kernel survives in it."""

import asyncio
import hashlib
import os
import re
import shutil
from pathlib import Path
from typing import Literal

import msgspec

from agent.guest import Guest, GuestKernel
from agent.qemu.confinement import KVM_DEVICE
from agent.qemu.cpu import query_cpu
from agent.qemu.machine import Machine
from agent.qemu.spec import QEMU, MachineSpec, Vmm
from swarm.errors import HostError, IgniteError
from swarm.host.cache import keep_newest, locked
from swarm.host.files import load_record, store_record
from swarm.host.tools import run_tool
from swarm.tasks import cancel

_OLDEST_QEMU = (7, 2)
_BOOT_TIMEOUT = 120
_OPTIONAL_BOOT_TIMEOUT = 10  # a working KVM needs about one second
_TRIAL_FORMAT = 1
_KEPT_TRIALS = 16


class _Trial(msgspec.Struct):
    problem: str


async def qemu_version() -> tuple[str, str]:
    """The version, and the whole banner, which also names the distribution's build."""
    banner = (await run_tool(QEMU, "--version")).decode(errors="replace").partition("\n")[0]
    version = re.search(r"version ((\d+)\.(\d+)\.\d+)", banner)
    if version is None or (int(version[2]), int(version[3])) < _OLDEST_QEMU:
        raise HostError(f"Ignite needs QEMU 7.2 or later, and found {banner!r}; upgrade QEMU")
    return version[1], banner


def _host_cpu() -> tuple[str, int]:
    """Its name, and its TSC's rate in kHz."""
    facts = dict(
        re.findall(r"^(.+?)\t*: (.*)$", Path("/proc/cpuinfo").read_text().partition("\n\n")[0], re.M)
    )
    try:
        name = f"{facts['model name']} (family {facts['cpu family']}, model {facts['model']})"
        # Linux derives BogoMIPS from the TSC, as twice its MHz. "cpu MHz" is the core's changing clock.
        return name, round(float(facts["bogomips"]) * 500)
    except KeyError:
        raise HostError(f"Ignite runs on x86-64 only, and this machine is {os.uname().machine}") from None


def _kvm_access_problem() -> str:
    if not KVM_DEVICE.exists():
        return f"{KVM_DEVICE} does not exist; enable virtualisation in the firmware or the outer hypervisor"
    if not os.access(KVM_DEVICE, os.R_OK | os.W_OK):
        return f"this user may not open {KVM_DEVICE}; add it to the group kvm"
    return ""


async def _await_init(machine: Machine, timeout: float) -> None:
    greeting = asyncio.create_task(Guest.connect(machine.guest_socket, timeout))
    try:
        # A fault inside KVM pauses the VM, and there is no need to wait out the time limit.
        while not (await asyncio.wait([greeting], timeout=0.1))[0]:
            if await machine.run_state() != "running":
                raise HostError("the guest stopped")
        greeting.result().close()
    finally:
        await cancel(greeting)


async def _boot_problem(directory: Path, vmm: Vmm, kernel: GuestKernel, timeout: float) -> str:
    if abandoned := await Machine.adopt(directory):
        await abandoned.kill()
    await asyncio.to_thread(directory.mkdir, exist_ok=True)
    rootfs, disk = directory / "rootfs", directory / "disk"
    machine = None
    try:
        for blank in (rootfs, disk):
            blank.write_bytes(bytes(4096))
        machine = await Machine.launch(directory, MachineSpec(1, 256, str(rootfs), str(disk)), vmm, kernel)
        await _await_init(machine, timeout)
    except IgniteError as error:
        last_words = machine.console_tail() if machine else ""
        return f"a trial boot under {vmm.accelerator.upper()} failed: {error}" + (
            f" ({last_words})" if last_words else ""
        )
    finally:
        if machine is not None:
            await machine.kill()
        await asyncio.to_thread(shutil.rmtree, directory, ignore_errors=True)
    return ""


async def _try(trials: Path, banner: str, vmm: Vmm, kernel: GuestKernel, *, optional: bool) -> str:
    """Only an optional accelerator's failure is remembered: without the others, nothing can run."""
    circumstances = (banner, vmm.cpu_model, vmm.host_cpu, str(kernel.initramfs), os.uname().release)
    record = (
        trials / f"{vmm.accelerator}-{hashlib.sha256(repr(circumstances).encode()).hexdigest()[:16]}.json"
    )
    async with locked(trials):
        trial = await asyncio.to_thread(load_record, record, _Trial, _TRIAL_FORMAT)
        if trial is None or (trial.problem and not optional):
            timeout = _OPTIONAL_BOOT_TIMEOUT if optional else _BOOT_TIMEOUT
            trial = _Trial(await _boot_problem(trials / "machine", vmm, kernel, timeout))
            await asyncio.to_thread(store_record, record, trial, _TRIAL_FORMAT)
            await asyncio.to_thread(keep_newest, trials, _KEPT_TRIALS)
    return f"{trial.problem}; remove {record} to try again" if trial.problem and optional else trial.problem


async def _with_features(vmm: Vmm) -> Vmm:
    offer = await query_cpu(vmm.accelerator, vmm.cpu_model)
    return msgspec.structs.replace(
        vmm, cpu_vendor=offer.vendor, cpu_features=offer.features, known_cpu_features=offer.known_features
    )


async def detect_vmm(
    cache: Path, kernel: GuestKernel, accelerator: Literal["auto", "kvm", "tcg"] = "auto"
) -> Vmm:
    version, banner = await qemu_version()
    host_cpu, tsc_khz = await asyncio.to_thread(_host_cpu)
    trials = cache / "trials"

    kvm_problem = "the configuration asks for TCG" if accelerator == "tcg" else _kvm_access_problem()
    if not kvm_problem:
        kvm = Vmm(version, "kvm", "host", tsc_khz, host_cpu=host_cpu)
        kvm_problem = await _try(trials, banner, kvm, kernel, optional=accelerator == "auto")
        if not kvm_problem:
            return await _with_features(kvm)
    if accelerator == "kvm":
        raise HostError(f"the configuration asks for KVM, but {kvm_problem}")

    # All that TCG can emulate, since images assume recent CPUs. A fifth level of page tables only slows it.
    tcg = Vmm(version, "tcg", "max,la57=off", tsc_khz, kvm_problem)
    if problem := await _try(trials, banner, tcg, kernel, optional=False):
        raise HostError(f"{problem}; check the guest kernel {kernel.release}, and QEMU")
    return await _with_features(tcg)
