"""The replicated state: tables of immutable records, and the indexes derived from them."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Set
from typing import Any, TypeVar

import msgspec

from swarm.errors import IgniteError, Unavailable
from swarm.journal import Change, Journal, Table
from swarm.records import (
    Attachment,
    Cluster,
    FileKind,
    Keyring,
    Move,
    Network,
    Node,
    PastMove,
    Platform,
    Service,
    StoredFile,
    StoredImage,
    Vm,
    Volume,
)
from swarm.snapshots import Snapshot
from swarm.specs import Port, Protocol

K = TypeVar("K")


class Tables(msgspec.Struct, kw_only=True):
    version: int = 0  # counts applied commands
    founded: Cluster | None = None
    nodes: dict[str, Node] = {}
    networks: dict[str, Network] = {}
    images: dict[str, StoredImage] = {}
    tags: dict[str, str] = {}
    services: dict[str, Service] = {}
    vms: dict[str, Vm] = {}
    platforms: dict[str, Platform] = {}
    past_moves: dict[str, PastMove] = {}  # oldest first
    volumes: dict[str, Volume] = {}
    secrets: dict[str, StoredFile] = {}  # by name, as are configs and networks
    configs: dict[str, StoredFile] = {}
    keyring: Keyring | None = None
    snapshots: dict[str, Snapshot] = {}


class State:
    """Only commands change it. Tables with indexes are changed through `put_*` and `drop_*`."""

    def __init__(self, tables: Tables | None = None) -> None:
        tables = tables or Tables()
        self.journal = journal = Journal()
        self.version = tables.version
        self.founded = tables.founded
        self.keyring = tables.keyring
        self.nodes = Table("nodes", journal, tables.nodes)
        self.networks = Table("networks", journal, tables.networks)
        self.images = Table("images", journal, tables.images)
        self.tags = Table("tags", journal, tables.tags)
        self.volumes = Table("volumes", journal, tables.volumes)
        self.secrets = Table("secrets", journal, tables.secrets)
        self.configs = Table("configs", journal, tables.configs)
        self.services = Table("services", journal, tables.services)
        self.vms = Table("vms", journal, tables.vms)
        self.snapshots = Table("snapshots", journal, tables.snapshots)
        self.platforms = tables.platforms
        self.past_moves = tables.past_moves
        # Services and standalone VMs share one space of names, which ignores case as DNS does.
        self.name_owners: dict[str, str] = {}
        self.port_owners: dict[tuple[int, Protocol], str] = {}
        self.taken_addresses: dict[str, set[str]] = {}  # by network
        self.volume_holders: dict[str, str] = {}  # the VM that is placed with a volume, and has not ended
        self.reserved_mib: Counter[str] = Counter()
        self.reserved_millicpus: Counter[str] = Counter()
        self.handovers = 0  # VMs that changed node since this object was made
        self._volume_ids = {volume.name: volume.id for volume in tables.volumes.values()}
        self._moving: set[str] = set()
        self._restartable: set[str] = set()
        self._by_node: dict[str, set[str]] = {}
        self._by_service: dict[str, set[str]] = {}
        self._by_slot: dict[tuple[str, int], set[str]] = {}
        self._in_time_machine: set[str] = set()
        self._histories: dict[str, set[str]] = {}
        for snapshot in tables.snapshots.values():
            self._histories.setdefault(snapshot.vm_id, set()).add(snapshot.id)
        for service in tables.services.values():
            self._index_service(service)
        for vm in tables.vms.values():
            self._index_vm(vm)

    def tables(self) -> Tables:
        """A copy that later commands leave alone."""
        return Tables(
            version=self.version,
            founded=self.founded,
            keyring=self.keyring,
            nodes=self.nodes.copy(),
            networks=self.networks.copy(),
            images=self.images.copy(),
            tags=self.tags.copy(),
            volumes=self.volumes.copy(),
            secrets=self.secrets.copy(),
            configs=self.configs.copy(),
            services=self.services.copy(),
            vms=self.vms.copy(),
            snapshots=self.snapshots.copy(),
            platforms=self.platforms.copy(),
            past_moves=self.past_moves.copy(),
        )

    @property
    def cluster(self) -> Cluster:
        if self.founded is None:
            raise Unavailable("this node has not received the cluster's state yet; try again in a moment")
        return self.founded

    def node_name(self, node_id: str) -> str:
        node = self.nodes.get(node_id)
        return node.name if node else node_id[:12]

    def is_down(self, node_id: str) -> bool:
        """False for a node that the swarm does not have."""
        node = self.nodes.get(node_id)
        return node is not None and node.state == "down"

    def vms_on(self, node_id: str) -> list[Vm]:
        """The VMs that a node owns; with "", those that have no node."""
        return [self.vms[vm_id] for vm_id in sorted(self._by_node.get(node_id, ()))]

    def replicas_of(self, service_id: str) -> list[Vm]:
        """Oldest first, ended ones included."""
        replicas = (self.vms[vm_id] for vm_id in self._by_service.get(service_id, ()))
        return sorted(replicas, key=lambda vm: vm.serial)

    def moves(self) -> list[tuple[Vm, Move]]:
        """Those that have not ended, oldest first."""
        moving = ((vm, vm.move) for vm in map(self.vms.__getitem__, self._moving) if vm.move)
        return sorted(moving, key=lambda pair: pair[1].serial)

    def vms_in_time_machine(self) -> list[Vm]:
        """Those with an operation or a restore."""
        return [self.vms[vm_id] for vm_id in sorted(self._in_time_machine)]

    def snapshots_of(self, vm_id: str) -> list[Snapshot]:
        """Oldest first. With "", those that were imported."""
        history = (self.snapshots[key] for key in self._histories.get(vm_id, ()))
        return sorted(history, key=lambda snapshot: (snapshot.number, snapshot.id))

    def put_snapshot(self, snapshot: Snapshot) -> None:
        self.snapshots[snapshot.id] = snapshot
        self._histories.setdefault(snapshot.vm_id, set()).add(snapshot.id)

    def drop_snapshot(self, snapshot_id: str) -> None:
        _remove_from_group(self._histories, self.snapshots[snapshot_id].vm_id, snapshot_id)
        del self.snapshots[snapshot_id]

    def put_platform(self, platform: Platform) -> str:
        """Many records share few platforms, and each is large, so they refer to it by this key."""
        known = (key for key, other in self.platforms.items() if other == platform)
        key = next(known, f"p{self.version}")
        self.platforms[key] = platform
        return key

    def occupants(self, service_id: str, slot: int) -> Set[str]:
        """A replica fills its slot until it has ended, so also while it stops."""
        return self._by_slot.get((service_id, slot), frozenset())

    def orphaned_replicas(self) -> Iterator[Vm]:
        """Replicas whose service has been removed."""
        for service_id in sorted(self._by_service.keys() - self.services.keys()):
            yield from self.replicas_of(service_id)

    def restartable_vms(self) -> list[Vm]:
        """Standalone VMs with a restart policy that have ended unasked."""
        return [self.vms[vm_id] for vm_id in sorted(self._restartable)]

    @contextlib.contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """On an error, undoes what the block has done to the tables that the journal covers."""
        with self.journal.apart() as changes:
            try:
                yield
            except IgniteError:
                for change in changes[::-1]:
                    self._undo(change)
                raise
        self.journal.extend(changes)

    def _undo(self, change: Change) -> None:
        table = getattr(self, change.table)
        indexed: dict[str, tuple[Callable[[Any], None], Callable[[str], None]]] = {
            "services": (self.put_service, self.drop_service),
            "snapshots": (self.put_snapshot, self.drop_snapshot),
            "vms": (self.put_vm, self.drop_vm),
            "volumes": (self.put_volume, self.drop_volume),
        }
        put, drop = indexed.get(
            change.table, (functools.partial(table.__setitem__, change.key), table.__delitem__)
        )
        if change.before is None:
            drop(change.key)
        else:
            put(change.before)

    def files(self, kind: FileKind) -> Table[StoredFile]:
        return self.secrets if kind == "secret" else self.configs

    def volume_named(self, name: str) -> Volume | None:
        return self.volumes.get(self._volume_ids.get(name, ""))

    def put_volume(self, volume: Volume) -> None:
        self.volumes[volume.id] = volume
        self._volume_ids[volume.name] = volume.id

    def drop_volume(self, volume_id: str) -> None:
        del self._volume_ids[self.volumes[volume_id].name]
        del self.volumes[volume_id]

    def put_service(self, service: Service) -> None:
        if previous := self.services.get(service.id):
            self._unindex_service(previous)
        self.services[service.id] = service
        self._index_service(service)

    def drop_service(self, service_id: str) -> None:
        self._unindex_service(self.services[service_id])
        del self.services[service_id]

    def put_vm(self, vm: Vm) -> None:
        if previous := self.vms.get(vm.id):
            self.handovers += previous.epoch != vm.epoch
            self._unindex_vm(previous)
        self.vms[vm.id] = vm
        self._index_vm(vm)

    def drop_vm(self, vm_id: str) -> None:
        self._unindex_vm(self.vms[vm_id])
        del self.vms[vm_id]

    def _claim(self, owner: str, ports: Iterable[Port], attachments: Iterable[Attachment]) -> None:
        for port in ports:
            self.port_owners[port.published, port.protocol] = owner
        for attachment in attachments:
            self.taken_addresses.setdefault(attachment.network, set()).add(attachment.address)

    def _release(self, ports: Iterable[Port], attachments: Iterable[Attachment]) -> None:
        for port in ports:
            del self.port_owners[port.published, port.protocol]
        for attachment in attachments:
            _remove_from_group(self.taken_addresses, attachment.network, attachment.address)

    def _index_service(self, service: Service) -> None:
        self.name_owners[service.name.lower()] = service.id
        self._claim(service.name, service.ports, service.virtual_addresses)

    def _unindex_service(self, service: Service) -> None:
        del self.name_owners[service.name.lower()]
        self._release(service.ports, service.virtual_addresses)

    def _index_vm(self, vm: Vm) -> None:
        has_ended = vm.has_ended
        self._by_node.setdefault(vm.node_id, set()).add(vm.id)
        if vm.move:
            self._moving.add(vm.id)
        if vm.operation or vm.restore:
            self._in_time_machine.add(vm.id)
        if vm.replica:
            self._by_service.setdefault(vm.replica.service_id, set()).add(vm.id)
            if not has_ended:
                self._by_slot.setdefault((vm.replica.service_id, vm.replica.slot), set()).add(vm.id)
        else:
            self.name_owners[vm.name.lower()] = vm.id
            if vm.restart and has_ended and vm.state != "lost" and vm.desired == "running":
                self._restartable.add(vm.id)
        self._claim(vm.name, () if has_ended else vm.ports, vm.attachments)
        if vm.volumes and vm.holds_volumes:
            self.volume_holders.update(dict.fromkeys(vm.volumes, vm.id))
        if vm.node_id and not has_ended and vm.state != "hibernated":
            self._reserve(vm, 1)

    def _unindex_vm(self, vm: Vm) -> None:
        has_ended = vm.has_ended
        _remove_from_group(self._by_node, vm.node_id, vm.id)
        self._moving.discard(vm.id)
        self._in_time_machine.discard(vm.id)
        if vm.replica:
            _remove_from_group(self._by_service, vm.replica.service_id, vm.id)
            if not has_ended:
                _remove_from_group(self._by_slot, (vm.replica.service_id, vm.replica.slot), vm.id)
        else:
            del self.name_owners[vm.name.lower()]
            self._restartable.discard(vm.id)
        self._release(() if has_ended else vm.ports, vm.attachments)
        if vm.volumes and vm.holds_volumes:
            for volume_id in vm.volumes:
                del self.volume_holders[volume_id]
        if vm.node_id and not has_ended and vm.state != "hibernated":
            self._reserve(vm, -1)

    def _reserve(self, vm: Vm, sign: int) -> None:
        move = vm.move
        for node_id in (move.source, move.destination) if move and move.stage != "queued" else (vm.node_id,):
            _count(self.reserved_mib, node_id, sign * vm.spec.memory_mib)
            if vm.spec.reserved_millicpus:
                _count(self.reserved_millicpus, node_id, sign * vm.spec.reserved_millicpus)


def _count(totals: Counter[str], key: str, amount: int) -> None:
    totals[key] += amount
    if not totals[key]:
        del totals[key]


def _remove_from_group(groups: dict[K, set[str]], key: K, member: str) -> None:
    groups[key].remove(member)
    if not groups[key]:
        del groups[key]
