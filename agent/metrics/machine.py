"""What this node's kernel knows: its VMs' use of it, its tunnels and its published ports."""

import asyncio
import time
from collections.abc import Mapping

from prometheus_client import Metric

from agent.metrics.families import counter, gauge
from swarm.host.processes import Process
from swarm.overlay.network import Overlay
from swarm.overlay.traffic import port_traffic
from swarm.state import State


async def vm_metrics(state: State, processes: Mapping[str, Process]) -> list[Metric]:
    """As the host sees QEMU, so no guest has a say in them."""
    vms = {vm_id: state.vms[vm_id] for vm_id in processes if vm_id in state.vms}
    usage = await asyncio.to_thread(lambda: {vm_id: processes[vm_id].usage() for vm_id in vms})
    labels = ["vm", "id", "service"]
    rows = [
        ([vm.name, vm.id[:12], vm.replica.service_name if vm.replica else ""], vm, used)
        for vm in vms.values()
        if (used := usage[vm.id])
    ]
    return [
        counter(
            "vm_cpu_seconds", "CPU time of the VM.", labels, [(key, use.cpu_seconds) for key, _, use in rows]
        ),
        gauge(
            "vm_memory_resident_bytes",
            "Host memory that the VM touches, pages shared with its template included.",
            labels,
            [(key, use.resident_bytes) for key, _, use in rows],
        ),
        gauge(
            "vm_memory_bytes",
            "The VM's size.",
            labels,
            [(key, vm.spec.memory_mib << 20) for key, vm, _ in rows],
        ),
    ]


async def tunnel_metrics(state: State, overlay: Overlay) -> list[Metric]:
    handshakes, now = await overlay.handshakes(), time.time()
    ages = [
        ([node.name], max(0, now - at) if at else float("inf"))
        for node in state.nodes.values()
        if (at := handshakes.get(node.facts.public_key)) is not None
    ]
    return [gauge("tunnel_handshake_age_seconds", "Since the last WireGuard handshake.", ["peer"], ages)]


async def port_metrics(state: State) -> list[Metric]:
    owners = {(str(protocol), port): owner for (port, protocol), owner in state.port_owners.items()}
    rows = [
        ([str(each.port), each.protocol, owners[each.protocol, each.port], each.direction], each)
        for each in await port_traffic()
        if each.packets and (each.protocol, each.port) in owners
    ]
    labels, through = ["port", "protocol", "owner", "direction"], "through the published port on this node."
    return [
        counter("port_bytes", f"Bytes {through}", labels, [(key, each.bytes) for key, each in rows]),
        counter("port_packets", f"Packets {through}", labels, [(key, each.packets) for key, each in rows]),
    ]
