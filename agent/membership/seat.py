"""This node's seat in one cluster: its identity, its log and its ports, which change together."""

import asyncio
import logging
import shutil
import time
from pathlib import Path

from msgspec.structs import replace

from agent.config import Config
from agent.dataplane import Dataplane
from agent.identity import Identity, IdentityFile
from agent.images.store import BlobStore
from agent.membership.facts import check_subnets_are_free, choose_address, local_address_exists, node_facts
from agent.membership.ports import Ports
from swarm.commands.cluster import FoundCluster
from swarm.commands.images import AddImage
from swarm.overlay.underlay import source_address_towards
from swarm.raft import DamagedStore, has_log
from swarm.records import Cluster, NodeFacts
from swarm.store import Store

_ETHERNET_MTU = 1500
log = logging.getLogger(__name__)


class Seat:
    def __init__(
        self,
        config: Config,
        identity: IdentityFile,
        store: Store,
        dataplane: Dataplane,
        ports: Ports,
        blobs: BlobStore,
    ) -> None:
        self.config = config
        self.store = store
        self.dataplane = dataplane
        self.ports = ports
        self.identity_file = identity
        self.address = ""
        self.has_lost_log = False
        # Held by whatever changes the seat.
        self.lock = asyncio.Lock()
        self._blobs = blobs
        self._logs = config.data_dir / "raft"

    @property
    def identity(self) -> Identity:
        return self.identity_file.current

    @property
    def in_swarm(self) -> bool:
        return self.identity.roster is not None

    def facts(self, address: str) -> NodeFacts:
        return node_facts(self.config, self.identity.private_key, address)

    def log_directory(self, identity: Identity) -> Path:
        return self._logs / f"{identity.cluster_id}.{identity.node_id}"

    async def start(self) -> None:
        if self.identity_file.is_new:
            await asyncio.to_thread(self._keep_unclaimed_logs)
            await self.sit_alone(self.identity)
        else:
            await self.open_log()

    def _keep_unclaimed_logs(self) -> None:
        if self._logs.exists():
            target = self.config.data_dir / "set-aside" / f"raft-{time.time_ns()}"
            target.parent.mkdir(mode=0o700, exist_ok=True)
            self._logs.rename(target)
            log.warning("no identity claims the Raft logs that were here; they are in %s", target)

    async def open_log(self) -> None:
        directory = self.log_directory(self.identity)
        try:
            if not has_log(directory):
                raise DamagedStore(f"the log in {directory} is gone")
            await self.store.open(self.identity.node_id, directory, bootstrap=False)
        except DamagedStore as error:
            await self._stand_aside(error)
        else:
            await self.go_online()

    async def _stand_aside(self, error: DamagedStore) -> None:
        """Takes no part in Raft, and leaves VMs and the network as they are."""
        remedy = "`ign swarm restore` brings a backup back, and `ign swarm leave --force` starts afresh"
        if self.in_swarm:
            remedy = (
                f"`ign swarm join` makes it a member anew, with its VMs; if it was the only node, {remedy}"
            )
        await self.ports.close()
        await self.store.open(self.identity.node_id, self._logs / "blank", bootstrap=False)
        self.has_lost_log = self.dataplane.is_frozen = True
        self.store.out_of_order = f"this node has lost its Raft log, and will not vote ({error}); {remedy}"
        log.error("%s", self.store.out_of_order)

    async def go_online(self) -> None:
        await self.dataplane.reconcile()
        await self.ports.close()
        if self.in_swarm:
            self.address = await self.find_address()
            await self.ports.open(self.address)

    async def find_address(self) -> str:
        """The one that the swarm knows, for as long as the machine has it."""
        members = self.dataplane.roster().members
        own = members.get(self.identity.node_id)
        wanted, known = (
            self.config.network.advertise_address,
            self.address or (own.facts.address if own else ""),
        )
        if (self.address or not wanted) and await local_address_exists(known):
            return known
        towards = next((member.facts.address for member in members.values() if member is not own), None)
        return (await choose_address(wanted, towards)).address

    async def switch(self, identity: Identity, address: str, founding: FoundCluster | None = None) -> None:
        """Moves to another log. If the agent dies meanwhile, the stored identity says which it is in."""
        await self.ports.close()
        async with self.dataplane.lock:
            try:
                await self.store.open(
                    identity.node_id, self.log_directory(identity), bootstrap=bool(founding)
                )
                if founding:
                    await self.store.write(founding)
                await self.identity_file.store(identity)
            except Exception as error:
                self.store.fail(error)  # which has the log of the stored identity opened again
                raise
            self.address, self.has_lost_log, self.dataplane.is_frozen = address, False, False
        await self.go_online()
        await asyncio.to_thread(self._remove_other_logs)
        self.store.notify()

    def _remove_other_logs(self) -> None:
        for directory in self._logs.iterdir():
            if directory != self.log_directory(self.identity):
                shutil.rmtree(directory)

    async def sit_alone(self, identity: Identity) -> None:
        """Founds a cluster of one, which listens on no port."""
        network = self.config.network
        await check_subnets_are_free(network.subnet, network.node_subnet)
        uplink = await source_address_towards(None)
        cluster = Cluster(
            id=identity.cluster_id,
            created=time.time(),
            node_subnet=network.node_subnet,
            underlay_mtu=min(_ETHERNET_MTU, uplink.mtu) if uplink else _ETHERNET_MTU,
        )
        facts = node_facts(self.config, identity.private_key, "")
        founding = FoundCluster(cluster=cluster, subnet=network.subnet, node_id=identity.node_id, facts=facts)
        await self.switch(replace(identity, unannounced_images=self.own_images()), "", founding)

    def own_images(self) -> tuple[AddImage, ...]:
        """Those whose bytes are here, to be taken along to another cluster."""
        state = self.store.state
        return tuple(
            AddImage(
                image=stored.image,
                names=tuple(name for name, tagged in state.tags.items() if tagged == digest),
                origin="",
            )
            for digest, stored in state.images.items()
            if self._blobs.has(stored.image.rootfs.digest)
        )
