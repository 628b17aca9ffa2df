"""Times one replica's change, from the state to the kernel. Run it in a network namespace of its own.

The planner, the overlay and the kernel are real. The replicas exist only as records.
"""

import asyncio
import json
import sys
import tempfile
import time
from ipaddress import IPv4Address
from pathlib import Path

from msgspec.structs import replace

from swarm.overlay.network import Overlay
from swarm.records import Attachment, Cluster, Network, Node, NodeFacts, Replica, Service, Vm
from swarm.roster import Roster
from swarm.specs import DEFAULT_NETWORK, Port, VmSpec
from swarm.state import State
from swarm.topology import Planner, plan_layout

REPLICAS = 3
_CHANGES = 20
_NODE = "node"


def _state(services: int) -> State:
    """Each service has a virtual address and a published port."""
    state, spec = State(), VmSpec(image="app")
    state.founded = Cluster(id="cluster", created=0, node_subnet="10.212.0.0/16", underlay_mtu=1500)
    facts = NodeFacts(
        name=_NODE, address="", join_port=0, wireguard_port=0, public_key="", cpus=1, memory_mib=1
    )
    state.nodes[_NODE] = Node(id=_NODE, number=1, facts=facts, joined=0, state="ready")
    state.networks[DEFAULT_NETWORK] = Network(name=DEFAULT_NETWORK, vni=1, subnet="10.213.0.0/16")
    places = (
        (Attachment(network=DEFAULT_NETWORK, address=str(IPv4Address("10.213.0.2") + number)),)
        for number in range(services * (REPLICAS + 1))
    )
    for number in range(services):
        name, ports = f"s{number}", (Port(published=10000 + number, target=80),)
        service = Service(id=name, name=name, created=0, spec=spec, replicas=REPLICAS, ports=ports)
        state.put_service(replace(service, virtual_addresses=next(places)))
        for slot in range(1, REPLICAS + 1):
            own, replica = f"{name}.{slot}", Replica(service_id=name, service_name=name, slot=slot)
            vm = Vm(id=own, name=own, created=0, serial=slot, spec=spec, attachments=next(places))
            state.put_vm(replace(vm, replica=replica, node_id=_NODE, state="running"))
    return state


async def _milliseconds(services: int, directory: Path) -> list[float]:
    state, planner, overlay = _state(services), Planner(), Overlay(directory, "00000000", [])

    async def follow() -> float:
        began, roster = time.perf_counter(), Roster.of(state)
        await overlay.apply(plan_layout(state, roster, _NODE, None), planner.follow(state, roster, _NODE))
        await overlay.settle()
        return (time.perf_counter() - began) * 1000

    await follow()
    samples = []
    for number in range(_CHANGES):
        vm = state.vms[f"s{number // 2 % services}.1"]
        state.put_vm(replace(vm, health="healthy" if number % 2 else "unhealthy"))
        samples.append(await follow())
    await overlay.close()
    return samples


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(asyncio.run(_milliseconds(int(sys.argv[1]), Path(scratch)))))
