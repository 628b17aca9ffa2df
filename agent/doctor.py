"""Whether this machine can run VMs and join a swarm, and what to do where it cannot."""

import os
from pathlib import Path

from agent.config import Config
from agent.guest import prepare_kernel
from agent.qemu import detect_vmm, qemu_version
from swarm.api.cluster import Check
from swarm.errors import HostError, IgniteError
from swarm.host.tools import find_tool
from swarm.overlay.wireguard import available_implementation

_CAP_NET_ADMIN = 12
_TOOL_PACKAGES = {"nft": "nftables", "sqfstar": "squashfs-tools", "mkfs.ext4": "e2fsprogs"}


def check_privileges() -> Check:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    if not int(status["CapEff"], 16) >> _CAP_NET_ADMIN & 1:
        return Check("privileges", "failed", "the agent may not configure the network", "run it as root")
    if not os.access("/dev/net/tun", os.R_OK | os.W_OK):
        return Check("privileges", "failed", "/dev/net/tun cannot be opened", "run `modprobe tun`")
    return Check("privileges", "ok", "may configure the network")


def _check_tools() -> Check:
    missing = {}
    for tool, package in _TOOL_PACKAGES.items():
        try:
            find_tool(tool)
        except HostError:
            missing[tool] = package
    if missing:
        return Check(
            "tools", "failed", f"missing: {', '.join(missing)}", f"install {' '.join(missing.values())}"
        )
    return Check("tools", "ok", ", ".join(_TOOL_PACKAGES))


async def _check_wireguard() -> Check:
    match await available_implementation():
        case "kernel":
            return Check("wireguard", "ok", "in the kernel")
        case "wireguard-go":
            return Check(
                "wireguard", "warning", "wireguard-go, which is slower", "use a kernel with WireGuard"
            )
    return Check("wireguard", "failed", "neither the kernel's nor wireguard-go", "install wireguard-go")


def _failed(name: str, error: Exception) -> Check:
    """Errors are worded as "cause; remedy"."""
    detail, separator, remedy = str(error).rpartition("; ")
    return Check(name, "failed", detail, remedy) if separator else Check(name, "failed", remedy)


async def _check_vms(config: Config) -> list[Check]:
    checks = []
    try:
        checks.append(Check("qemu", "ok", (await qemu_version())[0]))
    except HostError as error:
        checks.append(Check("qemu", "failed", _failed("qemu", error).detail, "install qemu-system-x86"))
    try:
        kernel = await prepare_kernel(config.cache_dir, config.vm.kernel, config.vm.kernel_modules)
        checks.append(Check("kernel", "ok", f"{kernel.release} ({kernel.image})"))
    except (IgniteError, OSError) as error:
        checks.append(_failed("kernel", error))
    if any(check.status == "failed" for check in checks):
        return [*checks, Check("accelerator", "failed", "not tried", "mend QEMU and the kernel first")]
    try:
        vmm = await detect_vmm(config.cache_dir, kernel, config.vm.accelerator)
    except (IgniteError, OSError) as error:
        return [*checks, _failed("accelerator", error)]
    if vmm.accelerator == "kvm":
        return [*checks, Check("accelerator", "ok", "kvm")]
    cause, _, remedy = vmm.kvm_problem.partition("; ")
    remedy = f"use a machine with working KVM{remedy and ': '}{remedy}"
    return [*checks, Check("accelerator", "warning", f"tcg, which is slow: {cause}", remedy)]


async def examine_host(config: Config) -> list[Check]:
    privileges = check_privileges()
    if privileges.status != "ok":
        return [privileges, _check_tools()]
    return [privileges, _check_tools(), await _check_wireguard(), *await _check_vms(config)]
