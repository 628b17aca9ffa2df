"""A cluster that exists only as a state machine. A record's id is its name, so scenarios read as scripts."""

import base64
import hashlib
import itertools

import pytest
from msgspec.structs import replace

from swarm.commands.cluster import FoundCluster
from swarm.commands.images import AddImage
from swarm.commands.moves import AdmitMove, ClaimMove, CommitMove, FinishMove, RequestMove
from swarm.commands.nodes import AddNode, SetNodeState
from swarm.commands.replicas import CreateReplica
from swarm.commands.services import CreateService
from swarm.commands.vms import SPARE_CARDS, AssignVm, CreateVm, ReportVm
from swarm.errors import Conflict
from swarm.images import Blob, Image, ImageConfig
from swarm.levels import LEVEL
from swarm.machine import ClusterMachine, Entry, encode_entry, raise_if_refused
from swarm.records import Cluster, NodeFacts, Platform
from swarm.references import normalize_reference
from swarm.specs import Policy, Port, VmSpec

PLATFORM = Platform(
    contract_version=1,
    vmm_version="10.0.2",
    accelerator="kvm",
    cpu_model="native",
    host_cpu="Milan",
    cpu_vendor="AuthenticAMD",
    cpu_features=("aes", "avx2", "sse2"),
    tsc_khz=0,
)
STAGES = ("queued", "admitted", "copying", "committed", "done")


def blob(content):
    return Blob(f"sha256:{hashlib.sha256(content).hexdigest()}", len(content))


def image(name="app", cmd=("serve",)):
    manifest, config, rootfs = (
        blob(f"{part} of {name}".encode()) for part in ("manifest", "config", "rootfs")
    )
    return Image(manifest.digest, config.digest, manifest, rootfs, ImageConfig(cmd=cmd))


def add_image(name="app", content=None, origin="n1"):
    return AddImage(image=content or image(name), names=(normalize_reference(name),), origin=origin)


def key(seed):
    return base64.b64encode(hashlib.sha256(seed.encode()).digest()).decode()


def facts(name, /, **changes):
    usual = NodeFacts(
        name=name,
        address=f"192.0.2.{sum(name.encode()) % 254 + 1}",
        join_port=2377,
        wireguard_port=51820,
        public_key=key(name),
        cpus=4,
        memory_mib=4096,
        level=LEVEL,
        sealing_key=key(f"sealing {name}"),
    )
    return replace(usual, **changes)


def found(subnet="10.213.0.0/16", node_subnet="10.212.0.0/16", **changes):
    cluster = Cluster(id="cluster", created=0, node_subnet=node_subnet, underlay_mtu=1500)
    return FoundCluster(cluster=cluster, subnet=subnet, node_id="n1", facts=facts("n1", **changes))


def spec(**changes):
    return replace(VmSpec(image="app"), **changes)


def ports(*numbers):
    return tuple(Port(published=number, target=80) for number in numbers)


class World:
    def __init__(self, nodes=3, memory_mib=4096, **subnets):
        self.machine = ClusterMachine()
        self.now = 1000.0
        self._serials = itertools.count(1)
        self.do(found(memory_mib=memory_mib, **subnets), add_image())
        for number in range(2, nodes + 1):
            self.add_node(f"n{number}", memory_mib=memory_mib)

    @property
    def state(self):
        return self.machine.state

    def do(self, *commands):
        for command in commands:
            entry = Entry(str(next(self._serials)).encode(), self.now, self.state.version, command)
            raise_if_refused(self.machine.apply(encode_entry(entry)))

    def refuses(self, command, message, kind=Conflict):
        before = self.state.tables()
        with pytest.raises(kind, match=message):
            self.do(command)
        assert replace(self.state.tables(), version=before.version) == before

    def carry_out(self, decisions):
        commands = [decision.command for decision in decisions]
        self.do(*commands)
        return commands

    def add_node(self, name, /, **changes):
        self.do(
            AddNode(node_id=name, facts=facts(name, **changes)), SetNodeState(node_id=name, state="ready")
        )

    def fail_node(self, name):
        self.do(SetNodeState(node_id=name, state="down"))

    def report(self, vm_id, state, **details):
        vm = self.state.vms[vm_id]
        copy = {"epoch": vm.epoch, "run": vm.run, "restored": vm.restore.serial if vm.restore else 0}
        self.do(ReportVm(vm_id=vm_id, node_id=vm.node_id, state=state, **copy, **details))

    def start(self, vm_id, node):
        self.do(AssignVm(vm_id=vm_id, node_id=node))
        self.report(vm_id, "running")

    def run(self, name, node=None, publish=(), wanted_node="", restart=None, **size):
        """Without a node, the VM stays pending."""
        self.do(
            CreateVm(
                vm_id=name,
                name=name,
                spec=spec(**size),
                ports=ports(*publish),
                wanted_node=wanted_node,
                restart=restart,
                spare_cards=SPARE_CARDS,
            )
        )
        if node:
            self.start(name, node)

    def service(
        self, name, *nodes, replicas=None, publish=(), singleton=False, mode="replicated", policy=None, **size
    ):
        """Runs replica i, whose id is its name, on the i-th node. None leaves one pending."""
        self.do(
            CreateService(
                service_id=name,
                name=name,
                spec=spec(**size),
                replicas=len(nodes) if replicas is None else replicas,
                ports=ports(*publish),
                singleton=singleton,
                mode=mode,
                policy=policy or Policy(),
            )
        )
        for slot, node in enumerate(nodes, 1):
            self.do(CreateReplica(vm_id=f"{name}.{slot}", service_id=name, slot=slot))
            if node:
                self.start(f"{name}.{slot}", node)

    def move(self, vm_id, destination, until="done", **request):
        move_id = f"move-{next(self._serials)}"
        self.do(RequestMove(vm_id=vm_id, move_id=move_id, destination=destination, **request))
        self.advance(vm_id, until)
        return move_id

    def advance(self, vm_id, until="done"):
        move = self.state.vms[vm_id].move
        ids = {"vm_id": vm_id, "move_id": move.id}
        steps = AdmitMove(**ids, destination=move.destination), ClaimMove(**ids), CommitMove(**ids)
        self.do(*(*steps, FinishMove(**ids))[STAGES.index(move.stage) : STAGES.index(until)])

    def placement(self):
        return {vm.id: vm.node_id for vm in self.state.vms.values() if not vm.has_ended}

    def outcome(self, move_id):
        past = self.state.past_moves[move_id]
        return past.outcome, past.reason
