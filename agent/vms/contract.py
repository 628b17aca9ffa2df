"""From a VM's record to what its guest is told."""

import itertools
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Network
from pathlib import PurePosixPath

from agent.guest import BootContract, Guest, Interface
from agent.guest.contract import GuestMount, HeldFile, held_file_fields
from agent.qemu import disk_node, share_tag
from agent.vms.processes import workload_process
from swarm.errors import InvalidInput, NotFound
from swarm.overlay.addresses import gateway, node_ranges
from swarm.overlay.plan import guest_mtu, mac_address
from swarm.records import Attachment, Vm
from swarm.specs import FileGrant, VmSpec
from swarm.state import State

_SECRETS = PurePosixPath("/run/secrets")


def _interface(state: State, attachment: Attachment) -> Interface:
    network = state.networks[attachment.network]
    return Interface(
        mac=mac_address(attachment.address),
        address=f"{attachment.address}/{IPv4Network(network.subnet).prefixlen}",
        mtu=guest_mtu(state.cluster.underlay_mtu),
        gateway=gateway(network),
        on_link=(str(node_ranges(state.cluster.node_subnet)[1]),),
        card=attachment.card,
    )


def _grants(spec: VmSpec) -> Iterator[tuple[str, str, FileGrant, PurePosixPath]]:
    """Each with its kind, a name of its own, and its path in the guest."""
    for kind, grants, base in (
        ("secret", spec.secrets, _SECRETS),
        ("config", spec.configs, PurePosixPath("/")),
    ):
        for index, grant in enumerate(grants):
            yield kind, f"{kind}{index}", grant, base / (grant.target or grant.source)


def guest_mounts(spec: VmSpec) -> Iterator[GuestMount]:
    sources: dict[str, Iterator[str]] = {
        "volume": map(disk_node, itertools.count(1)),
        "bind": map(share_tag, itertools.count()),
    }
    targets = {PurePosixPath(mount.target) for mount in spec.mounts if mount.type != "anonymous"}
    for mount in spec.mounts:
        if mount.type == "anonymous" and targets.isdisjoint(PurePosixPath(mount.target).parents):
            continue  # nothing hides the VM's own disk there
        source = next(sources[mount.type]) if mount.type in sources else ""
        yield GuestMount(mount.type, mount.target, source, mount.read_only, not mount.no_copy, mount.size_mib)
    if spec.secrets:
        yield GuestMount("tmpfs", str(_SECRETS), read_only=True, mode=0o755)
    for _, name, _, path in _grants(spec):
        yield GuestMount("file", str(path), name, read_only=True)


def _held_files(state: State, spec: VmSpec, secrets: Mapping[str, bytes]) -> Iterator[HeldFile]:
    for kind, name, grant, _ in _grants(spec):
        try:
            content = secrets[grant.source] if kind == "secret" else state.configs[grant.source].content
        except KeyError:
            raise NotFound(f"the {kind} {grant.source} no longer exists; create it again") from None
        yield HeldFile(name, content, grant.uid, grant.gid, grant.mode)


def boot_contract(state: State, vm: Vm, *, idle: bool = False) -> BootContract:
    interfaces = () if idle else tuple(_interface(state, attachment) for attachment in vm.attachments)
    return BootContract(
        hostname=vm.hostname,
        process=None if idle else workload_process(state.images[vm.spec.image_digest].image.config, vm.spec),
        interfaces=interfaces,
        nameserver=interfaces[0].gateway if interfaces else None,
        mounts=tuple(
            mount for mount in guest_mounts(vm.spec) if not idle or mount.type not in ("tmpfs", "file")
        ),
    )


async def send_contract(
    guest: Guest, state: State, vm: Vm, secrets: Mapping[str, bytes], *, idle: bool = False
) -> None:
    """`secrets` are in the clear, by name. An `idle` guest gets none, and no network or workload."""
    contract = boot_contract(state, vm, idle=idle)
    files = [] if idle else list(_held_files(state, vm.spec, secrets))
    if (size := sum(len(file.content) for file in files)) > vm.spec.memory_mib << 18:
        raise InvalidInput(
            f"its secrets and configs take {size >> 20} MiB, over a quarter of its memory; raise --memory"
        )
    for file in files:
        await guest.configure(held_file_fields(file))
    await guest.boot(contract)
