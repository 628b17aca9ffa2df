"""Where each snapshot's data belongs. Every node works this out for itself, and fetches what is its own."""

import zlib

from swarm.records import Node
from swarm.snapshots import Snapshot
from swarm.state import State


def _stays(node: Node) -> bool:
    return node.standing == "member" and node.availability != "drain"


def home_of(state: State, snapshot: Snapshot) -> str:
    """With its VM, unless that stays behind on a node that is being emptied. It may have nowhere to go."""
    vm, holder = state.vms.get(snapshot.vm_id), state.nodes.get(snapshot.node_id)
    if vm and (node := state.nodes.get(vm.node_id)) and node.state == "ready":
        if _stays(node):
            return node.id
        if not vm.has_ended and node is holder:
            return node.id  # it follows, once the VM has found a place
    if holder is None or _stays(holder):
        return snapshot.node_id
    others = sorted(node.id for node in state.nodes.values() if _stays(node) and node.state == "ready")
    return others[zlib.crc32(snapshot.family.encode()) % len(others)] if others else holder.id
