"""Named volumes. The log knows where each one's disk is, and lets one VM at a time have it."""

from msgspec.structs import replace

from swarm.commands.base import Command
from swarm.errors import Conflict, InvalidInput
from swarm.ids import derived_id
from swarm.lookup import find_volume
from swarm.placement import is_lost
from swarm.records import Node, Service, Vm, Volume
from swarm.specs import VmSpec
from swarm.state import State
from swarm.templates import fill_in, node_values, replica_values

DEFAULT_VOLUME_MIB = 10240


def _new_volume(state: State, name: str, size_mib: int, now: float) -> Volume:
    """Disks are named by id, so that one of a removed volume is never taken for its namesake's."""
    volume_id = derived_id(state.cluster.id, state.version, name)
    return Volume(id=volume_id, name=name, created=now, size_mib=size_mib or DEFAULT_VOLUME_MIB)


def check_mounted_once(names: list[str]) -> None:
    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise InvalidInput(f"--mount names the volume {repeated} twice; mount it once")


def volume_names(service: Service, slot: int, node: Node | None = None) -> list[str]:
    values = replica_values(service, slot) | (node_values(node) if node else {})
    return [fill_in(mount.source, values) for mount in service.spec.mounts if mount.type == "volume"]


def _needs(state: State, service: Service, name: str) -> bool:
    """Also between two replicas, when no VM has it."""
    if not any(mount.type == "volume" for mount in service.spec.mounts):
        return False
    if service.mode == "global":
        return any(name in volume_names(service, node.number, node) for node in state.nodes.values())
    return any(name in volume_names(service, slot) for slot in range(1, max(1, service.replicas) + 1))


def volumes_for(state: State, spec: VmSpec, now: float) -> list[Volume]:
    """As in Docker, naming a volume makes it. The new ones are not stored yet."""
    mounts = [mount for mount in spec.mounts if mount.type == "volume"]
    check_mounted_once([mount.source for mount in mounts])
    return [
        state.volume_named(mount.source) or _new_volume(state, mount.source, mount.size_mib, now)
        for mount in mounts
    ]


def store_volumes(state: State, volumes: list[Volume]) -> tuple[str, ...]:
    for volume in volumes:
        if volume.id not in state.volumes:
            state.put_volume(volume)
    return tuple(volume.id for volume in volumes)


def bring_volumes(state: State, vm: Vm, node_id: str) -> None:
    for volume_id in vm.volumes:
        state.put_volume(replace(state.volumes[volume_id], node_id=node_id))


def note_volumes_used(state: State, vm: Vm) -> None:
    for volume in map(state.volumes.__getitem__, vm.volumes):
        if not volume.has_data:
            state.put_volume(replace(volume, has_data=True))


class CreateVolume(Command, frozen=True, kw_only=True):
    """As in Docker, it is no error if the volume exists."""

    name: str
    size_mib: int = 0
    labels: dict[str, str] = {}

    def apply(self, state: State, now: float) -> None:
        existing = state.volume_named(self.name)
        if existing is None:
            state.put_volume(replace(_new_volume(state, self.name, self.size_mib, now), labels=self.labels))
        elif self.size_mib not in (0, existing.size_mib):
            raise Conflict(f"volume {self.name} exists, with {existing.size_mib} MiB; choose another name")


class RemoveVolume(Command, frozen=True, kw_only=True):
    volume: str  # as the user typed it

    def apply(self, state: State, now: float) -> None:
        volume = find_volume(state, self.volume)
        users = [vm for vm in state.vms.values() if volume.id in vm.volumes]
        for vm in users:
            # A replica that waits for a lost volume is made anew, with an empty one.
            if not (vm.replica and vm.state == "pending" and is_lost(state, volume)):
                remedy = (
                    f"`ign service rm {vm.replica.service_name}`" if vm.replica else f"`ign rm {vm.name}`"
                )
                raise Conflict(f"volume {volume.name} is in use by {vm.name}; {remedy} frees it")
        for service in () if is_lost(state, volume) else state.services.values():
            if _needs(state, service, volume.name):
                raise Conflict(f"volume {volume.name} is in use by service {service.name}; remove that first")
        for vm in users:
            state.drop_vm(vm.id)
        state.drop_volume(volume.id)
