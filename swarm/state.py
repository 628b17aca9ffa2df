"""The replicated state: tables of immutable records, and the indexes derived from them."""

from collections import Counter
from collections.abc import Iterator

import msgspec

from swarm.errors import Unavailable
from swarm.records import Cluster, Move, Network, Node, PastMove, Platform, Service, StoredImage, Vm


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


class State:
    """Only commands change it. Services and VMs go through `put_*` and `drop_*`, which keep the indexes."""

    def __init__(self, tables: Tables | None = None) -> None:
        tables = tables or Tables()
        self.version = tables.version
        self.founded = tables.founded
        self.nodes = tables.nodes
        self.networks = tables.networks
        self.images = tables.images
        self.tags = tables.tags
        self.platforms = tables.platforms
        self.past_moves = tables.past_moves
        self.services: dict[str, Service] = {}
        self.vms: dict[str, Vm] = {}
        # Services and standalone VMs share one space of names, which ignores case as DNS does.
        self.name_owners: dict[str, str] = {}
        self.port_owners: dict[int, str] = {}
        self.taken_addresses: set[str] = set()
        self.reserved_mib: Counter[str] = Counter()
        self.handovers = 0  # VMs that changed node since this object was made
        self._moving: set[str] = set()
        self._by_node: dict[str, set[str]] = {}
        self._by_service: dict[str, set[str]] = {}
        self._filled_slots: set[tuple[str, int]] = set()
        for service in tables.services.values():
            self.put_service(service)
        for vm in tables.vms.values():
            self.put_vm(vm)

    def tables(self) -> Tables:
        """A copy that later commands leave alone."""
        return Tables(
            version=self.version,
            founded=self.founded,
            nodes=dict(self.nodes),
            networks=dict(self.networks),
            images=dict(self.images),
            tags=dict(self.tags),
            services=dict(self.services),
            vms=dict(self.vms),
            platforms=dict(self.platforms),
            past_moves=dict(self.past_moves),
        )

    @property
    def cluster(self) -> Cluster:
        if self.founded is None:
            raise Unavailable("this node has not received the cluster's state yet; try again in a moment")
        return self.founded

    def node_name(self, node_id: str) -> str:
        node = self.nodes.get(node_id)
        return node.name if node else node_id[:12]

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

    def put_platform(self, platform: Platform) -> str:
        """Many records share few platforms, and each is large, so they refer to it by this key."""
        known = (key for key, other in self.platforms.items() if other == platform)
        key = next(known, f"p{self.version}")
        self.platforms[key] = platform
        return key

    def is_slot_filled(self, service_id: str, slot: int) -> bool:
        """A replica fills its slot until it has ended, so also while it stops."""
        return (service_id, slot) in self._filled_slots

    def orphaned_replicas(self) -> Iterator[Vm]:
        """Replicas whose service has been removed."""
        for service_id in sorted(self._by_service.keys() - self.services.keys()):
            yield from self.replicas_of(service_id)

    def put_service(self, service: Service) -> None:
        self.drop_service(service.id)
        self.services[service.id] = service
        self.name_owners[service.name.lower()] = service.id
        self.port_owners.update((port.published, service.name) for port in service.ports)

    def drop_service(self, service_id: str) -> None:
        if service := self.services.pop(service_id, None):
            del self.name_owners[service.name.lower()]
            for port in service.ports:
                del self.port_owners[port.published]

    def put_vm(self, vm: Vm) -> None:
        if previous := self.vms.get(vm.id):
            self.handovers += previous.epoch != vm.epoch
            self._unindex(previous)
        self.vms[vm.id] = vm
        self._by_node.setdefault(vm.node_id, set()).add(vm.id)
        if vm.move:
            self._moving.add(vm.id)
        if vm.replica:
            self._by_service.setdefault(vm.replica.service_id, set()).add(vm.id)
            if not vm.has_ended:
                self._filled_slots.add((vm.replica.service_id, vm.replica.slot))
        else:
            self.name_owners[vm.name.lower()] = vm.id
        self.taken_addresses.update(attachment.address for attachment in vm.attachments)
        if not vm.has_ended:
            self.port_owners.update((port.published, vm.name) for port in vm.ports)
        for node_id in _nodes_holding_memory(vm):
            self.reserved_mib[node_id] += vm.spec.memory_mib

    def drop_vm(self, vm_id: str) -> None:
        if vm := self.vms.pop(vm_id, None):
            self._unindex(vm)

    def _unindex(self, vm: Vm) -> None:
        _remove_from_group(self._by_node, vm.node_id, vm.id)
        self._moving.discard(vm.id)
        if vm.replica:
            _remove_from_group(self._by_service, vm.replica.service_id, vm.id)
            if not vm.has_ended:
                self._filled_slots.remove((vm.replica.service_id, vm.replica.slot))
        else:
            del self.name_owners[vm.name.lower()]
        self.taken_addresses.difference_update(attachment.address for attachment in vm.attachments)
        if not vm.has_ended:
            for port in vm.ports:
                del self.port_owners[port.published]
        for node_id in _nodes_holding_memory(vm):
            self.reserved_mib[node_id] -= vm.spec.memory_mib
            if not self.reserved_mib[node_id]:
                del self.reserved_mib[node_id]


def _nodes_holding_memory(vm: Vm) -> list[str]:
    if vm.has_ended or not vm.node_id:
        return []
    return [vm.move.source, vm.move.destination] if vm.move and vm.move.stage != "queued" else [vm.node_id]


def _remove_from_group(groups: dict[str, set[str]], key: str, member: str) -> None:
    groups[key].remove(member)
    if not groups[key]:
        del groups[key]
