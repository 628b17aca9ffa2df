"""Which cluster this node belongs to: its own at first, then a swarm that it starts or joins."""

import asyncio
import contextlib
import logging
import os
import shutil
import socket
import time
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

from msgspec.structs import replace

from agent.config import Config
from agent.dataplane import Dataplane
from agent.facts import check_subnets_are_free, choose_address, node_facts
from agent.identity import IdentityFile
from agent.join_port import listen_for_joins
from agent.newcomer import ask_to_join, resolve_member
from agent.ports import Ports
from swarm.commands.images import AddImage
from swarm.commands.nodes import FoundCluster, InitSwarm, UpdateNode
from swarm.errors import Conflict, HostError, IgniteError, Unavailable
from swarm.join.handshake import Application
from swarm.join.token import SECRET_BYTES, Token
from swarm.overlay.underlay import source_address_towards
from swarm.overlay.wireguard import available_implementation
from swarm.records import Cluster, NodeFacts
from swarm.roster import Roster
from swarm.store import Store

READY_TIMEOUT = 30
_ETHERNET_MTU = 1500
log = logging.getLogger(__name__)


class Membership:
    def __init__(
        self, config: Config, identity: IdentityFile, store: Store, dataplane: Dataplane, ports: Ports
    ) -> None:
        self._config = config
        self._identity = identity
        self._store = store
        self._dataplane = dataplane
        self._ports = ports
        self._lock = asyncio.Lock()
        self._address = ""

    @property
    def in_swarm(self) -> bool:
        return self._identity.current.roster is not None

    @property
    def name(self) -> str:
        return self._config.name

    @property
    def cluster_id(self) -> str:
        return self._identity.current.cluster_id

    def _facts(self, address: str) -> NodeFacts:
        return node_facts(self._config, self._identity.current.private_key, address)

    def _log_directory(self, cluster_id: str) -> Path:
        return self._config.data_dir / "raft" / cluster_id

    async def start(self) -> None:
        identity = self._identity.current
        directory = self._log_directory(identity.cluster_id)
        await self._store.open(identity.node_id, directory, bootstrap=not self.in_swarm)
        if not self.in_swarm:
            await self._store.refresh()
            if self._store.state.founded is None:
                await self._found_own_cluster()
        await self._dataplane.reconcile()
        await asyncio.to_thread(self._remove_other_logs)
        if self.in_swarm:
            known = self._dataplane.roster().members[identity.node_id].facts.address
            self._address = (await choose_address(self._config.network.advertise_address or known)).address
            await self._ports.open(listen_for_joins(self._address, self._config.network.join_port))

    def _remove_other_logs(self) -> None:
        current = self._log_directory(self._identity.current.cluster_id)
        for directory in current.parent.iterdir():
            if directory != current:
                shutil.rmtree(directory)

    async def _found_own_cluster(self) -> None:
        network, identity = self._config.network, self._identity.current
        await check_subnets_are_free(network.subnet, network.node_subnet)
        uplink = await source_address_towards(None)
        cluster = Cluster(
            id=identity.cluster_id,
            created=time.time(),
            node_subnet=network.node_subnet,
            underlay_mtu=min(_ETHERNET_MTU, uplink.mtu) if uplink else _ETHERNET_MTU,
        )
        await self._store.write(
            FoundCluster(
                cluster=cluster, subnet=network.subnet, node_id=identity.node_id, facts=self._facts("")
            )
        )

    @contextlib.asynccontextmanager
    async def _entering_swarm(self, address: str) -> AsyncIterator[socket.socket]:
        """Checks what the swarm will need of this machine before anything changes. Yields the join port."""
        if await available_implementation() is None:
            raise HostError("this kernel has no WireGuard, and wireguard-go is not installed; install it")
        port = self._config.network.wireguard_port
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            try:
                probe.bind(("", port))
            except OSError:
                raise HostError(
                    f"UDP port {port} is in use; free it, or set another --wireguard-port"
                ) from None
        listener = listen_for_joins(address, self._config.network.join_port)
        try:
            yield listener
            self._address = address
            await self._dataplane.reconcile()
            await self._ports.open(listener)
        except BaseException:
            listener.close()
            raise

    def _check_alone(self) -> None:
        if self.in_swarm:
            raise Conflict("this node is already part of a swarm; `ign node ls` shows it")

    async def init(self, advertise: str) -> None:
        async with self._lock:
            self._check_alone()
            local = await choose_address(advertise or self._config.network.advertise_address)
            async with self._entering_swarm(local.address):
                await self._store.write(
                    InitSwarm(
                        node_id=self._store.node_id,
                        facts=self._facts(local.address),
                        underlay_mtu=local.mtu,
                        signing_seed=os.urandom(32),
                        join_secret=os.urandom(SECRET_BYTES),
                    )
                )
            log.info("started a swarm on %s", local.address)

    async def join(self, target: str, token_text: str, advertise: str) -> None:
        async with self._lock:
            token = Token.parse(token_text)
            self._check_alone()
            member = await resolve_member(target)
            local = await choose_address(advertise or self._config.network.advertise_address, member[0])
            with self._own_cluster_closed():
                async with self._entering_swarm(local.address):
                    application = Application(self._store.node_id, self._facts(local.address))
                    roster = await ask_to_join(member, token, application)
                    await self._switch_to(roster)
            await asyncio.to_thread(self._remove_other_logs)
        self._store.notify()
        await self._await_ready()
        log.info("joined the swarm through %s", member[0])

    async def _switch_to(self, roster: Roster) -> None:
        images = self._own_images()
        async with self._dataplane.lock:
            await self._store.open(
                self._store.node_id, self._log_directory(roster.cluster_id), bootstrap=False
            )
            await self._identity.update(
                cluster_id=roster.cluster_id, roster=roster, unannounced_images=images
            )

    @contextlib.contextmanager
    def _own_cluster_closed(self) -> Iterator[None]:
        state = self._store.state
        if state.vms or state.services:
            raise Conflict(
                "this node has VMs or services of its own, whose addresses would clash with the swarm's; "
                "remove them first (`ign ps -a`, `ign service ls`)"
            )
        self._store.closed_to_writes = "this node is joining a swarm; try again in a moment"
        try:
            yield
        finally:
            self._store.closed_to_writes = ""

    def _own_images(self) -> tuple[AddImage, ...]:
        state = self._store.state
        return tuple(
            AddImage(
                image=stored.image,
                names=tuple(name for name, tagged in state.tags.items() if tagged == digest),
                origin=self._store.node_id,
            )
            for digest, stored in state.images.items()
        )

    async def _await_ready(self) -> None:
        store = self._store

        def is_ready() -> bool:
            node = store.state.nodes.get(store.node_id)
            return bool(node and node.state == "ready" and not self._identity.current.unannounced_images)

        if not await store.until_or_timeout(is_ready, READY_TIMEOUT):
            raise Unavailable(
                f"this node was admitted, but no tunnel came up within {READY_TIMEOUT} s; open UDP port "
                f"{self._config.network.wireguard_port} between the nodes, and it will finish by itself"
            )

    async def keep_swarm_informed(self) -> None:
        """Tells the log what only this node knows: its own facts, and the images that it brought along."""
        store = self._store
        async for _ in store.changes(at_least_every=10):
            node = store.state.nodes.get(store.node_id)
            if not (store.is_synced and node) or self._lock.locked():
                continue
            try:
                if node.facts != (facts := self._facts(self._address)):
                    await store.write(UpdateNode(node_id=node.id, facts=facts))
                if images := self._identity.current.unannounced_images:
                    for image in images:
                        # The swarm's own names win.
                        names = tuple(name for name in image.names if name not in store.state.tags)
                        await store.write(replace(image, names=names))
                    await self._identity.update(unannounced_images=())
                    store.notify()
            except (IgniteError, OSError) as error:
                log.warning("cannot update this node's record: %s", error)
                await asyncio.sleep(5)
