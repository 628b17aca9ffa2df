"""Whether this machine can run VMs and join a swarm, and what to do where it cannot."""

import os
from pathlib import Path

from msgspec.structs import replace

from agent.config import Config
from agent.guest import prepare_kernel
from agent.qemu import detect_vmm, qemu_version
from swarm.api.cluster import Check
from swarm.errors import HostError, IgniteError
from swarm.host.tools import find_tool
from swarm.overlay.host_firewall import find_obstacles
from swarm.overlay.names import BRIDGE_PREFIX, TUNNEL_PREFIX
from swarm.overlay.wireguard import available_implementation

_CAP_NET_ADMIN = 12
_TOOL_PACKAGES = {
    "nft": "nftables",
    "sqfstar": "squashfs-tools",
    "sqfs2tar": "squashfs-tools-ng",
    "mkfs.ext4": "e2fsprogs",
    "setpriv": "util-linux",
}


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


async def check_firewall() -> list[Check]:
    try:
        forward = await find_obstacles("forward", BRIDGE_PREFIX)
        # It may well let single ports in, which is too much to judge.
        inward = await find_obstacles("input", BRIDGE_PREFIX, TUNNEL_PREFIX)
    except HostError as error:
        return [Check("firewall", "warning", f"not examined: {error}")]
    checks = [
        Check("firewall", "failed", f"{each.chain} drops the VMs' packets", each.remedy) for each in forward
    ]
    for each in inward:
        detail = f"{each.chain} may drop the VMs' DNS queries and what other nodes send"
        checks.append(
            Check("firewall", "warning", detail, f"open the WireGuard and join ports, {each.remedy}")
        )
    return checks or [Check("firewall", "ok", "nothing drops the overlay's packets by default")]


async def _check_vms(config: Config) -> list[Check]:
    checks = []
    try:
        checks.append(Check("qemu", "ok", (await qemu_version())[0]))
    except HostError as error:
        checks.append(
            Check(
                "qemu", "failed", Check.from_error("qemu", "failed", error).detail, "install qemu-system-x86"
            )
        )
    try:
        kernel = await prepare_kernel(config.cache_dir, config.vm.kernel, config.vm.kernel_modules)
        checks.append(Check("kernel", "ok", f"{kernel.release} ({kernel.image})"))
    except (IgniteError, OSError) as error:
        checks.append(Check.from_error("kernel", "failed", error))
    if any(check.status == "failed" for check in checks):
        return [*checks, Check("accelerator", "failed", "not tried", "mend QEMU and the kernel first")]
    try:
        vmm = await detect_vmm(config.cache_dir, kernel, config.vm.accelerator)
    except (IgniteError, OSError) as error:
        return [*checks, Check.from_error("accelerator", "failed", error)]
    if vmm.accelerator == "kvm":
        return [*checks, Check("accelerator", "ok", "kvm")]
    kvm = Check.from_error("accelerator", "warning", vmm.kvm_problem)
    remedy = f"use a machine with working KVM{kvm.remedy and ': '}{kvm.remedy}"
    return [*checks, replace(kvm, detail=f"tcg, which is slow: {kvm.detail}", remedy=remedy)]


async def examine_host(config: Config) -> list[Check]:
    privileges = check_privileges()
    if privileges.status != "ok":
        return [privileges, _check_tools()]
    return [
        privileges,
        _check_tools(),
        await _check_wireguard(),
        *await check_firewall(),
        *await _check_vms(config),
    ]
