from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path

from agent.config import Config
from agent.guest import GuestKernel, prepare_kernel
from agent.images.peers import ImageFetcher
from agent.qemu import Templates, Vmm, detect_vmm
from agent.snapshots.depot import Depot
from agent.vms.platform import offered_platform
from agent.vms.volumes import Volumes
from swarm.overlay.network import Overlay
from swarm.records import Platform


@dataclass(frozen=True)
class Host:
    """What this node offers to its VMs."""

    directory: Path
    cache: Path
    vmm: Vmm
    kernel: GuestKernel
    overlay: Overlay
    images: ImageFetcher
    platform: Platform
    open_secret: Callable[[str], Awaitable[bytes]]
    await_forwarding: Callable[[int], Awaitable[None]]  # on every node, as of this version of the state
    templates: Templates
    volumes: Volumes
    snapshots: Depot


async def open_host(
    config: Config,
    overlay: Overlay,
    images: ImageFetcher,
    open_secret: Callable[[str], Awaitable[bytes]],
    await_forwarding: Callable[[int], Awaitable[None]],
    snapshots: Depot,
) -> Host:
    kernel = await prepare_kernel(config.cache_dir, config.vm.kernel, config.vm.kernel_modules)
    vmm = await detect_vmm(config.cache_dir, kernel, config.vm.accelerator)
    platform = offered_platform(vmm, config.vm.hidden_cpu_features)
    return Host(
        config.data_dir / "vms",
        config.cache_dir,
        vmm,
        kernel,
        overlay,
        images,
        platform,
        open_secret,
        await_forwarding,
        Templates(config.cache_dir / "templates", vmm, kernel),
        Volumes(config.data_dir / "volumes", config.cache_dir),
        snapshots,
    )
