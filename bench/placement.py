"""The real decision functions and state machine, on nodes that exist only as records."""

import gc
import hashlib
import time
from ipaddress import IPv4Address

from bench.programs import BenchFailed
from swarm.commands import AnyCommand
from swarm.commands.cluster import FoundCluster
from swarm.commands.images import AddImage
from swarm.commands.nodes import AddNode, SetNodeState
from swarm.commands.services import CreateService
from swarm.decisions.agenda import Agenda
from swarm.decisions.liveness import Attendance
from swarm.images import Blob, Image, ImageConfig
from swarm.levels import LEVEL
from swarm.machine import ClusterMachine, Entry, encode_entry, raise_if_refused
from swarm.records import Cluster, NodeFacts
from swarm.references import normalize_reference
from swarm.specs import VmSpec

VMS_PER_NODE = 30
_NOW = 0.0  # time stands still, so no node falls silent
_NODE_TIMEOUT = 4.0


def _id(kind: str, number: int) -> str:
    return hashlib.sha256(f"{kind}{number}".encode()).hexdigest()[:32]


def _facts(number: int) -> NodeFacts:
    return NodeFacts(
        name=f"n{number}",
        address=str(IPv4Address("192.168.0.1") + number),
        join_port=7377,
        wireguard_port=51820,
        public_key=_id("key", number),
        cpus=16,
        memory_mib=32768,
        level=LEVEL,
    )


class SimulatedCluster:
    def __init__(self, nodes: int) -> None:
        self._machine = ClusterMachine()
        self._agenda = Agenda(Attendance(_NOW), _NODE_TIMEOUT, _NOW)
        cluster = Cluster(id=_id("cluster", 0), created=_NOW, node_subnet="10.212.0.0/16", underlay_mtu=1500)
        first = _id("node", 0)
        self._apply(FoundCluster(cluster=cluster, subnet="10.213.0.0/16", node_id=first, facts=_facts(0)))
        for number in range(1, nodes):
            self._apply(AddNode(node_id=_id("node", number), facts=_facts(number)))
            self._apply(SetNodeState(node_id=_id("node", number), state="ready"))
        blob = Blob("sha256:" + "0" * 64, 0)
        image = Image(blob.digest, blob.digest, blob, blob, ImageConfig(cmd=("serve",)))
        self._apply(AddImage(image=image, names=(normalize_reference("web"),), origin=first))

    def _apply(self, command: AnyCommand) -> None:
        version = self._machine.state.version
        entry = Entry(version.to_bytes(16), _NOW, version, command)
        raise_if_refused(self._machine.apply(encode_entry(entry)))

    def fill(self, services: int) -> float:
        """Creates services with VMS_PER_NODE replicas for each node. Returns the CPU time to place them."""
        state, spec = self._machine.state, VmSpec(image="web")
        wanted = len(state.nodes) * VMS_PER_NODE
        gc.collect()
        start = time.process_time()
        for number in range(services):
            self._apply(
                CreateService(
                    service_id=_id("service", number),
                    name=f"web{number}",
                    spec=spec,
                    replicas=wanted // services,
                )
            )
        while decisions := self._agenda.next_batch(state, frozenset(), _NOW, _NOW):
            for decision in decisions:
                self._apply(decision.command)
        seconds = time.process_time() - start
        if (placed := sum(bool(vm.node_id) for vm in state.vms.values())) != wanted:
            raise BenchFailed(f"{placed} of {wanted} VMs were placed")
        return seconds
