"""Builds the agent from its parts, runs it, and takes it apart again. VMs and tunnels stay."""

import asyncio
import contextlib
import fcntl
import logging
import os
import resource
import signal
from collections.abc import Iterator
from pathlib import Path

from agent.api.archives import ArchiveRoutes
from agent.api.events import EventRoutes
from agent.api.execs import ExecRoutes
from agent.api.files import FileRoutes, UnlockRoutes
from agent.api.logs import LogRoutes
from agent.api.monitoring import MonitoringRoutes
from agent.api.moves import MoveRoutes
from agent.api.networks import NetworkRoutes
from agent.api.nodes import NodeRoutes
from agent.api.server import check_socket_is_free, serving, serving_monitors
from agent.api.services import ServiceRoutes
from agent.api.snapshots import SnapshotRoutes
from agent.api.stacks import StackRoutes
from agent.api.swarm import SwarmRoutes
from agent.api.time_machine import TimeMachineRoutes
from agent.api.usage import UsageRoutes
from agent.api.vms import VmRoutes
from agent.api.volumes import VolumeRoutes
from agent.config import Config
from agent.dataplane import Dataplane
from agent.doctor import check_privileges, examine_host
from agent.identity import IdentityFile
from agent.image_service import Images
from agent.images.store import BlobStore
from agent.membership.introductions import seek_introductions
from agent.membership.ports import Ports
from agent.membership.seat import Seat
from agent.membership.upkeep import Upkeep
from agent.metrics.exporter import Exporter
from agent.peers.client import Peers
from agent.peers.everyone import Everyone
from agent.peers.framing import FRAMING
from agent.peers.listener import Conversations
from agent.peers.owners import Owners
from agent.peers.server import PeerServer
from agent.snapshots.depot import Depot
from agent.snapshots.differences import Differences
from agent.snapshots.importing import Importer
from agent.systemd import notify_started
from agent.vault import Vault
from agent.vms.host import open_host
from agent.vms.moves import Moves
from agent.vms.supervisor import Supervisor
from swarm.errors import HostError
from swarm.leader import Leader
from swarm.overlay.network import Overlay
from swarm.store import Store
from swarm.tasks import first_of
from swarm.teleport import messages as teleport_messages

log = logging.getLogger(__name__)


@contextlib.contextmanager
def _sole_user_of(directory: Path) -> Iterator[None]:
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (directory / "lock").open("w") as lock:
        try:
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise HostError(
                f"another agent is using {directory}; stop it, or set another --data-dir"
            ) from None
        yield


async def _run(config: Config, cleanup: contextlib.AsyncExitStack) -> None:
    identity = IdentityFile(config.data_dir / "node.json")
    blobs = BlobStore(config.data_dir / "images")
    await blobs.remove_unfinished()

    store = Store()
    overlay = Overlay(config.data_dir / "overlay", identity.current.tag, config.network.resolvers)
    dataplane = Dataplane(store, identity, overlay)
    peers = Peers(store, dataplane)
    owners = Owners(store, peers)
    images = Images(config, store, blobs, peers, owners)
    vault, everyone = Vault(store, identity), Everyone(store, peers)
    depot = Depot(config.data_dir / "snapshots", store, peers, vault)
    host = await open_host(
        config, overlay, images.fetcher, vault.open_secret, everyone.await_forwarding, depot
    )
    differences = Differences(config.data_dir / "scratch", store, host)
    importer = Importer(store, depot, blobs, images.catalogue, vault)
    supervisor = Supervisor(store, host)
    moves = Moves(store, peers, supervisor)
    calls = Conversations(FRAMING, PeerServer(store, blobs, supervisor, moves, dataplane).converse)
    arrivals = Conversations(teleport_messages.FRAMING, moves.receive)
    peers.serve_locally, store.agent_answers = calls.serve, peers.agent_answers
    leader = Leader(store, peers.machine_answers, config.swarm.node_timeout)
    ports = Ports(config.network.join_port, store, peers, leader, calls, arrivals)
    seat = Seat(config, identity, store, dataplane, ports, blobs)
    routes = [
        *SwarmRoutes(seat, blobs, images.fetcher, lambda: examine_host(config)).routes(),
        *NodeRoutes(store).routes(),
        *MoveRoutes(store, peers).routes(),
        *images.routes(),
        *ServiceRoutes(store).routes(),
        *VmRoutes(store, owners).routes(),
        *NetworkRoutes(store, everyone, owners).routes(),
        *VolumeRoutes(store).routes(),
        *FileRoutes("secret", store, vault).routes(),
        *FileRoutes("config", store, vault).routes(),
        *UnlockRoutes(store, vault).routes(),
        *StackRoutes(store, vault, everyone).routes(),
        *TimeMachineRoutes(store, owners).routes(),
        *SnapshotRoutes(store, depot, differences, importer, images.catalogue, vault).routes(),
        *EventRoutes(store).routes(),
        *LogRoutes(store, owners).routes(),
        *ExecRoutes(store, owners).routes(),
        *ArchiveRoutes(store, owners).routes(),
        *UsageRoutes(store, owners).routes(),
    ]
    exporter = Exporter(store, overlay, supervisor.processes)
    monitoring = MonitoringRoutes(store, dataplane, exporter).routes()

    for part in (overlay, store, supervisor, moves, calls, arrivals, ports):
        cleanup.push_async_callback(part.close)
    await depot.load()
    await differences.clear_abandoned()
    await seat.start()
    await supervisor.adopt_all()
    if config.metrics.listen:
        await cleanup.enter_async_context(serving_monitors(*config.metrics.address, monitoring))
    await cleanup.enter_async_context(serving(config.socket, routes, monitoring))
    log.info(
        "%s is serving %s: QEMU %s with %s",
        config.name,
        config.socket,
        host.vmm.version,
        host.vmm.accelerator,
    )
    # Not once it is ready: that takes a quorum, which nodes that boot one by one would wait for in vain.
    notify_started()
    await first_of(
        store.keep_synced(),
        dataplane.run(),
        seek_introductions(store, peers, dataplane),
        supervisor.run(),
        leader.run(),
        moves.run(),
        images.run(),
        vault.run(),
        depot.tend(),
        exporter.tally.run(),
        Upkeep(seat, host.platform).run(),
    )


async def _until_signalled() -> None:
    signalled = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, signalled.set)
    await signalled.wait()
    log.info("shutting down; VMs keep running")


async def serve(config: Config) -> None:
    if (privileges := check_privileges()).status != "ok":
        raise HostError(f"{privileges.detail}; {privileges.remedy}")
    os.umask(0o077)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65536), most_files))
    check_socket_is_free(config.socket)
    with _sole_user_of(config.data_dir):
        async with contextlib.AsyncExitStack() as cleanup:
            await first_of(_until_signalled(), _run(config, cleanup))
