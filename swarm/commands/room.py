"""Whether a node can take a VM now."""

from swarm.errors import Conflict
from swarm.placement import rule_against, volume_obstacle
from swarm.records import Node, Vm
from swarm.state import State


def check_node_is_up(state: State, vm: Vm) -> None:
    if state.nodes[vm.node_id].state != "ready":
        raise Conflict(f"{vm.name} is on {state.node_name(vm.node_id)}, which is down; bring it back first")


def check_capacity(state: State, vm: Vm, node_id: str) -> Node:
    node = state.nodes.get(node_id)
    if node is None or node.state != "ready":
        raise Conflict(f"node {state.node_name(node_id)} is down; choose another")
    free = node.facts.memory_mib - state.reserved_mib[node_id]
    if vm.spec.memory_mib > free:
        raise Conflict(f"{vm.name} needs {vm.spec.memory_mib} MiB, and node {node.name} has {free} MiB free")
    if vm.spec.vcpus > node.facts.cpus:
        raise Conflict(f"{vm.name} has {vm.spec.vcpus} vCPUs, and node {node.name} {node.facts.cpus} CPUs")
    wanted, free = vm.spec.reserved_millicpus, node.facts.cpus * 1000 - state.reserved_millicpus[node_id]
    if wanted and wanted > free:
        raise Conflict(
            f"{vm.name} reserves {wanted / 1000:g} CPUs, and node {node.name} has {free / 1000:g} free"
        )
    return node


def check_room(state: State, vm: Vm, node_id: str) -> None:
    node = state.nodes.get(node_id)
    if node and node.state == "ready" and (node.availability != "active" or node.standing != "member"):
        raise Conflict(
            f"node {node.name} takes no new VMs; `ign node update --availability active` changes that"
        )
    if rule := rule_against(state, vm, check_capacity(state, vm, node_id)):
        raise Conflict(rule)


def check_volumes(state: State, vm: Vm, node_id: str) -> None:
    if obstacle := volume_obstacle(state, [state.volumes[volume_id] for volume_id in vm.volumes], node_id):
        raise Conflict(f"{vm.name} cannot start on node {state.node_name(node_id)}: {obstacle}")
