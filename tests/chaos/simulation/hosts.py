"""A machine, and the agent on it: the product's own parts, wired as `agent.daemon` wires them."""

import asyncio
import contextlib
from random import Random

from msgspec.structs import replace

from agent.identity import Identity
from agent.membership.heartbeats import send_heartbeats
from agent.membership.introductions import seek_introductions
from agent.membership.leaving import become_alone, is_released
from agent.membership.ports import RAFT_PORT
from agent.peers import framing, messages
from agent.peers.client import Peers
from agent.peers.listener import Conversations, accept_forever, listen_in_tunnel
from agent.peers.server import PeerServer
from agent.vms import moves, resources
from agent.vms.supervisor import Supervisor
from agent.vms.volumes import Volumes
from swarm.leader import Leader
from swarm.levels import LEVEL
from swarm.records import NodeFacts, Platform
from swarm.roster import Roster
from swarm.store import Store
from swarm.tasks import first_of
from swarm.teleport.messages import FRAMING
from tests.chaos.simulation.disk import Disk, Path
from tests.chaos.simulation.processes import Process
from tests.chaos.simulation.vmm import Templates

NODE_TIMEOUT = 4
PLATFORM = Platform(
    contract_version=1,
    vmm_version="10.0.0",
    accelerator="kvm",
    cpu_model="native",
    host_cpu="simulated",
    cpu_vendor="simulated",
    cpu_features=(),
    tsc_khz=0,
)


class Host:
    def __init__(self, number, seed, network, referee):
        self.name = f"n{number}"
        self.network = network
        self.referee = referee
        self.random = Random(f"{seed} {self.name}")
        self.clock_error = self.random.uniform(-100, 100)
        self.memory_mib = self.random.choice((1024, 1536, 2048))
        self.boots = 0
        self.agent = None
        self.qemus = {}
        self.listeners = {}
        self.taps = set()
        self.tunnel = {}  # address -> key; the kernel keeps it while the agent is away
        self.address = None
        self._underlay_address = f"192.0.2.{number}"
        self.wipe()

    @property
    def facts(self):
        return NodeFacts(
            name=self.name,
            address=self._underlay_address,
            join_port=2377,
            wireguard_port=51820,
            public_key=self.key,
            cpus=2,
            memory_mib=self.memory_mib,
            level=LEVEL,
        )

    @property
    def node_id(self):
        return self.identity and self.identity.node_id

    def new_id(self):
        return self.random.randbytes(16).hex()

    def enter(self, node_id, roster):
        self.identity = Identity(node_id=node_id, cluster_id="", private_key="", tag="", roster=roster)

    def start_agent(self):
        if self.identity and not self.agent:
            self.agent = Agent(self)

    def kill_agent(self, *, tell_peers=True):
        if agent := self.agent:
            self.agent = None
            agent.process.kill()
            self.network.close_sockets(agent.process, tell_peers=tell_peers)

    def lose_power(self):
        self.tunnel = {}
        self.kill_agent(tell_peers=False)
        self.referee.lost_power(self)
        for qemu in list(self.qemus.values()):
            qemu.die()
        self.taps.clear()
        self.disk.lose_power()
        self.boots += 1

    def lose_log(self):
        """Its VMs and its key stay."""
        self.kill_agent()
        (self.data / self.node_id).unlink(missing_ok=True)
        self.identity = None

    def wipe(self):
        if self.boots or self.agent:
            self.lose_power()
        self.identity = None
        self.key = self.new_id()
        self.network.hosts_by_key[self.key] = self
        self.disk = Disk(self.random)
        self.data = Path(self.disk)
        (self.data / "vms").mkdir()
        self.boots += 1


def find_leader(hosts):
    serving = (host for host in hosts if host.agent and host.agent.is_serving)
    return next((host for host in serving if host.agent.store.raft.status.is_leader), None)


async def _nothing(_argument):
    """No guest has secrets or traffic here."""


class _Facilities:
    """What VMs need of the overlay and of the store of images."""

    tunnel_interface = "simulated"

    def __init__(self, host):
        self._taps = host.taps

    async def create_tap(self, vni, address):
        self._taps.add((vni, address))
        return "tap"

    async def remove_tap(self, vni, address):
        self._taps.discard((vni, address))

    async def remove_taps_except(self, wanted):
        self._taps.intersection_update(wanted)

    async def ensure(self, image):
        return "rootfs"


class Agent:
    """Also stands in for the data plane and the seat, which work on the real kernel."""

    has_lost_log = False
    in_swarm = True

    def __init__(self, host):
        self.host = host
        self.process = Process(host.network.timeline, host)
        self.store = Store()
        self.is_serving = False
        self.lock = asyncio.Lock()
        self.overlay = _Facilities(host)
        self.peer_addresses, self.peer_ids = {}, {}
        self._peers = Peers(self.store, self)
        self._leader = Leader(self.store, self._peers.machine_answers, NODE_TIMEOUT)
        self._main = self.process.create_task(self._run())
        self._main.add_done_callback(self._exited)

    @property
    def identity(self):
        return self.host.identity

    def shut_down(self):
        self.is_serving = False
        self._main.cancel()

    def _exited(self, main):
        if not main.cancelled():
            self.host.referee.crashed(self.host, main.exception())
        self.host.kill_agent()

    async def _run(self):
        host, store, overlay = self.host, self.store, self.overlay
        offered = resources.Host(
            host.data / "vms",
            None,
            None,
            None,
            overlay,
            overlay,
            PLATFORM,
            _nothing,
            _nothing,
            Templates(),
            Volumes(host.data / "volumes", None),
            None,
        )
        supervisor = Supervisor(store, offered)
        transit = moves.Moves(store, self._peers, supervisor)
        arrivals = Conversations(FRAMING, transit.receive)
        calls = Conversations(framing.FRAMING, PeerServer(store, None, supervisor, transit, self).converse)
        async with contextlib.AsyncExitStack() as cleanup:
            for part in (store, supervisor, transit, calls, arrivals):
                cleanup.push_async_callback(part.close)
            await store.open(host.node_id, host.data / host.node_id, bootstrap=host.identity.roster is None)
            self.is_serving = True
            await store.until(lambda: host.identity.roster)
            self._adopt_roster()
            await store.raft.connect(self._peers.tunnel, RAFT_PORT)
            await supervisor.adopt_all()
            await first_of(
                store.keep_synced(),
                supervisor.run(),
                self._leader.run(),
                transit.run(),
                self._follow_roster(),
                seek_introductions(store, self._peers, self),
                accept_forever(listen_in_tunnel(self._peers.tunnel, messages.PORT), calls.serve),
                accept_forever(listen_in_tunnel(self._peers.tunnel, moves.PORT), arrivals.serve),
                send_heartbeats(store, self, self._peers.address_of),
            )

    async def _follow_roster(self):
        store, host, seen = self.store, self.host, None
        while True:
            await store.until(lambda: store.state.nodes != seen and self._is_up_to_date())  # noqa: B023
            seen = dict(store.state.nodes)
            if is_released(self):
                async with self.lock:
                    await become_alone(self)
            roster = Roster.of(store.state)
            if roster.members != host.identity.roster.members:
                await asyncio.sleep(host.disk.latency())
                self._store_if_newer(roster)

    async def adopt_if_newer(self, roster):
        if roster.version > self.identity.roster.version and roster.members != self.identity.roster.members:
            self.host.referee.tally("rosters learned from a peer")
        self._store_if_newer(roster)

    def _store_if_newer(self, roster):
        if roster.version > self.identity.roster.version:
            self.host.identity = replace(self.identity, roster=roster)
            self._adopt_roster()

    def _is_up_to_date(self):
        return self.store.state.version >= self.identity.roster.version

    def _adopt_roster(self):
        host, roster = self.host, self.identity.roster
        addresses = self.peer_addresses = roster.tunnel_addresses()
        self.peer_ids = {address: node_id for node_id, address in addresses.items()}
        host.address = addresses[host.node_id]
        host.tunnel = {addresses[key]: member.facts.public_key for key, member in roster.members.items()}
        self.store.raft.set_peers(addresses)

    async def sit_alone(self, identity):
        """What a node does once it has left is of no interest here."""
        self.host.referee.tally("nodes left")
        self.process.call_soon(self.host.wipe)
        await asyncio.Future()

    def sendto(self, data, destination):
        self.host.network.send_datagram(self.host, destination[0])

    def hear_heartbeat(self, address):
        if node_id := self._peers.node_at(address):
            self._leader.heard_from(node_id)

    async def call(self, work, timeout):
        """Runs `work` in this agent, as a request to its API would. It may never answer."""
        answer = asyncio.get_running_loop().create_future()
        task = self.process.create_task(work)
        task.add_done_callback(lambda _: answer.done() or answer.set_result(None))
        async with asyncio.timeout(timeout):
            await answer
        return task.result()
