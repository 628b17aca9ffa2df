"""From what a user typed to a record: a name, an id, or the start of an id, as in Docker."""

import contextlib
from collections.abc import Mapping
from typing import TypeVar

from swarm.errors import InvalidInput, NotFound
from swarm.records import FileKind, Network, Node, Service, StoredFile, StoredImage, Vm, Volume
from swarm.references import normalize_reference
from swarm.snapshots import Snapshot
from swarm.state import State

R = TypeVar("R")


def _by_prefix(table: Mapping[str, R], text: str, kind: str, remedy: str) -> R:
    matches = [record for key, record in table.items() if text and key.startswith(text)]
    if len(matches) > 1:
        raise InvalidInput(f"{text!r} starts the ids of {len(matches)} {kind}s; type more of the id")
    if not matches:
        raise NotFound(f"no such {kind}: {text[:200]!r}; {remedy}")
    return matches[0]


def find_node(state: State, text: str) -> Node:
    named = next((node for node in state.nodes.values() if node.name.lower() == text.lower()), None)
    return named or _by_prefix(state.nodes, text, "node", "`ign node ls` lists them")


def find_service(state: State, text: str) -> Service:
    found = state.services.get(state.name_owners.get(text.lower(), text))
    return found or _by_prefix(state.services, text, "service", "`ign service ls` lists them")


def find_vm(state: State, text: str) -> Vm:
    """A replica's name, such as web.1, means the newest VM of that slot."""
    if found := state.vms.get(state.name_owners.get(text.lower(), text)):
        return found
    service_id = state.name_owners.get(text.rpartition(".")[0].lower(), "")
    for replicas in (state.replicas_of(service_id), state.orphaned_replicas()):
        if named := [vm for vm in replicas if vm.name.lower() == text.lower()]:
            return max(named, key=lambda vm: vm.serial)
    return _by_prefix(state.vms, text, "VM", "`ign ps -a` lists them")


def network_id(state: State, network: Network) -> str:
    return network.id or state.cluster.id


def find_network(state: State, text: str) -> Network:
    if found := state.networks.get(text):
        return found
    by_id = {network_id(state, network): network for network in state.networks.values()}
    return _by_prefix(by_id, text, "network", "`ign network ls` lists them, and `create` adds one")


def find_volume(state: State, text: str) -> Volume:
    return state.volume_named(text) or _by_prefix(state.volumes, text, "volume", "`ign volume ls` lists them")


def file_named(state: State, kind: FileKind, name: str) -> StoredFile:
    """For a name from a record, which must never be taken for the start of an id."""
    if found := state.files(kind).get(name):
        return found
    raise NotFound(f"no such {kind}: {name[:200]!r}; `ign {kind} ls` lists them, and `create` adds one")


def find_file(state: State, kind: FileKind, text: str) -> StoredFile:
    if found := state.files(kind).get(text):
        return found
    by_id = {file.id: file for file in state.files(kind).values()}
    return _by_prefix(by_id, text, kind, f"`ign {kind} ls` lists them, and `create` adds one")


def find_image(state: State, text: str) -> StoredImage:
    with contextlib.suppress(InvalidInput):
        if digest := state.tags.get(normalize_reference(text)):
            return state.images[digest]
    by_id = {stored.image.id.removeprefix("sha256:"): stored for stored in state.images.values()}
    remedy = "`ign images` lists them, and `ign pull` or `ign load` adds one"
    return _by_prefix(by_id, text.removeprefix("sha256:"), "image", remedy)


def find_snapshot(state: State, text: str) -> Snapshot:
    """By snap:N, its label or its id. VM@ before any of them looks in that VM's history only."""
    vm_name, _, wanted = text.rpartition("@")
    among = state.snapshots_of(find_vm(state, vm_name).id) if vm_name else state.snapshots.values()
    named = [
        each for each in among if wanted and wanted in (each.label, each.vm_id and f"snap:{each.number}")
    ]
    if len(named) > 1:
        raise InvalidInput(f"{len(named)} snapshots are called {wanted}; name the VM too, or give the id")
    remedy = f"`ign history {vm_name}` lists them" if vm_name else "`ign snapshot ls` lists them"
    return named[0] if named else _by_prefix({each.id: each for each in among}, wanted, "snapshot", remedy)
