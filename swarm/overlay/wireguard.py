"""This node's end of the WireGuard mesh: in the kernel if it can be, else in wireguard-go."""

import asyncio
import base64
import contextlib
import errno
import logging
import random
import time
from ipaddress import IPv4Network
from pathlib import Path
from typing import Literal

from nacl.public import PrivateKey
from pyroute2 import NetlinkError

from swarm.errors import HostError, InvalidInput
from swarm.overlay import names
from swarm.overlay.kernel import Kernel, Link, disable_ipv6, our_links
from swarm.overlay.plan import Peer, Tunnel
from swarm.overlay.probes import unanswering
from swarm.overlay.wireguard_control import Control, KernelControl, UserspaceControl, kernel_has_wireguard
from swarm.overlay.wireguard_go import WireGuardGo, find_wireguard_go
from swarm.overlay.worker import Worker
from swarm.tasks import cancel

Implementation = Literal["kernel", "wireguard-go"]

log = logging.getLogger(__name__)

_UP_TIMEOUT = 5
# For each look at a new peer: how long it has to answer, and whether to retry one that has sent nothing.
# Early silence only means that the peer does not know us yet, and it calls as soon as it does.
_HANDSHAKE_LOOKS = (
    *((0.1, False), (0.15, False), (0.25, False)),
    *((0.5, True), (0.3, False)),
    *((1.0, True), (0.3, False), (0.3, False)),
)


def _clamped(key: bytes) -> str:
    """The form in which WireGuard holds a private key and reports it back."""
    return base64.b64encode(bytes([key[0] & 248, *key[1:31], key[31] & 127 | 64])).decode()


def _decode_key(key: str) -> bytes:
    with contextlib.suppress(ValueError):
        if len(decoded := base64.b64decode(key, validate=True)) == PrivateKey.SIZE:
            return decoded
    raise InvalidInput("that is not a WireGuard key; give 32 bytes in base64")


def generate_private_key() -> str:
    return _clamped(bytes(PrivateKey.generate()))


def public_key(private: str) -> str:
    return base64.b64encode(bytes(PrivateKey(_decode_key(private)).public_key)).decode()


async def available_implementation() -> Implementation | None:
    if await asyncio.to_thread(kernel_has_wireguard):
        return "kernel"
    return "wireguard-go" if find_wireguard_go() else None


def _without_peers(tunnel: Tunnel) -> object:
    return tunnel.private_key, tunnel.port, tunnel.address, tunnel.subnet, tunnel.mtu


class Mesh:
    def __init__(self, worker: Worker, kernel: Kernel, directory: Path, interface: str) -> None:
        self._worker = worker
        self._kernel = kernel
        self._interface = interface
        self._userspace = WireGuardGo(directory, interface)
        self._peers: dict[str, Peer] = {}  # as configured; used on the worker's thread alone
        self._watchers: set[asyncio.Task[None]] = set()
        self.implementation: Implementation | None = None
        self.links: dict[str, int] = {}  # the one that should be up, with its index

    async def reconcile(self, tunnel: Tunnel | None) -> None:
        """Starts from what the kernel has."""
        self._stop_watching()
        link = await self._worker.run(self._sweep, keep=tunnel is not None)
        if link is None:
            self.implementation, self.links = None, {}
            await self._userspace.stop()
        if tunnel is None:
            return
        link = link or await self._create()
        self.implementation = "kernel" if link.kind == "wireguard" else "wireguard-go"
        self.links = {link.name: link.index}
        self._watch(await self._worker.run(self._configure, link, tunnel))

    async def update(self, old: Tunnel | None, new: Tunnel | None) -> None:
        if old == new:
            return
        if old is None or new is None or _without_peers(old) != _without_peers(new):
            await self.reconcile(new)
        else:
            self._watch(await self._worker.run(self._set_peers, new.peers))

    async def handshakes(self) -> dict[str, int]:
        if self.implementation is None:
            return {}
        device = await self._worker.run(lambda: self._control.read())
        return {key: peer.last_handshake for key, peer in device.peers.items()}

    def trim_log(self) -> None:
        self._userspace.trim_log()

    async def close(self) -> None:
        await cancel(*self._watchers)

    @property
    def _control(self) -> Control:
        if self.implementation == "kernel":
            return KernelControl(self._interface)
        return UserspaceControl(names.control_socket(self._interface))

    def _sweep(self, *, keep: bool) -> Link | None:
        for name, index in our_links().items():
            if names.is_tunnel(name) and not (keep and name == self._interface):
                self._kernel.delete_link(index)  # wireguard-go ends when its link goes
        return self._kernel.find_link(self._interface)

    async def _create(self) -> Link:
        try:
            return await self._worker.run(self._kernel.add_link, self._interface, "wireguard")
        except NetlinkError as error:
            if error.code != errno.EOPNOTSUPP:
                raise
        await self._userspace.start()
        return await self._worker.run(self._kernel.link, self._interface)

    def _configure(self, link: Link, tunnel: Tunnel) -> list[Peer]:
        """Returns the peers that it added or changed."""
        control, private_key = self._control, _clamped(_decode_key(tunnel.private_key))
        disable_ipv6(link.name)
        self._kernel.set_link(link.index, mtu=tunnel.mtu, state="up")
        address = tunnel.address, IPv4Network(tunnel.subnet).prefixlen
        self._kernel.set_addresses(link.index, self._kernel.addresses()[link.index], {address})
        try:
            self._listen(tunnel.port)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            if self.implementation == "wireguard-go":
                self._kernel.delete_link(link.index)  # it has let go of its old port, and is of no use
                self.implementation = None
            raise HostError(f"UDP port {tunnel.port} is taken; free it, or give WireGuard another") from None

        device = control.read()
        if device.private_key != private_key:
            for key in device.peers:
                control.remove_peer(key)
            device.peers.clear()
            control.set_private_key(private_key)
        wanted = {peer.public_key: peer for peer in tunnel.peers}
        for key in device.peers.keys() - wanted.keys():
            control.remove_peer(key)
        self._peers = {
            key: peer
            for key, peer in wanted.items()
            if key in device.peers and device.peers[key].matches(peer)
        }
        return self._set_peers(tunnel.peers)

    def _listen(self, port: int) -> None:
        # A device that is up has some port. wireguard-go learns a moment late that it is up, and until
        # then it accepts a port without trying to bind it.
        deadline = time.monotonic() + _UP_TIMEOUT
        while not (current := self._control.read().port) and time.monotonic() < deadline:
            time.sleep(0.002)
        if current != port:
            self._control.set_port(port)

    def _set_peers(self, peers: tuple[Peer, ...]) -> list[Peer]:
        """Returns those that it added or changed."""
        control, wanted = self._control, {peer.public_key: peer for peer in peers}
        for key in self._peers.keys() - wanted.keys():
            control.remove_peer(key)
        changed = [peer for key, peer in wanted.items() if self._peers.get(key) != peer]
        for peer in changed:
            control.set_peer(peer)
        self._peers = wanted
        return changed

    def _watch(self, peers: list[Peer]) -> None:
        if peers:
            watcher = asyncio.create_task(self._hurry_handshakes(peers))
            self._watchers.add(watcher)
            watcher.add_done_callback(self._watchers.discard)

    def _stop_watching(self) -> None:
        for watcher in self._watchers:
            watcher.cancel()

    async def _hurry_handshakes(self, peers: list[Peer]) -> None:
        """Two nodes that learn of each other at the same instant spoil each other's handshake, and
        WireGuard waits 5 s before the next. wireguard-go may even mix the two into a session that works
        one way, which it keeps for 15 s. A peer that is added anew starts a handshake at once.
        """
        spared: set[Peer] = set()
        for patience, retry_silent in _HANDSHAKE_LOOKS:
            seconds = patience * random.uniform(0.6, 1.4)  # out of step with the other side
            if not (peers := await unanswering(self._interface, peers, seconds)):
                return
            try:
                spared = await self._worker.run(self._retry_handshakes, peers, spared, retry_silent)
            except (OSError, NetlinkError) as error:
                log.warning("cannot follow WireGuard's handshakes: %s", error)
                return

    def _retry_handshakes(self, peers: list[Peer], spared: set[Peer], retry_silent: bool) -> set[Peer]:
        """Spares a session once, and returns those: it may be newer than the probe that went unanswered."""
        control, newly_spared = self._control, set()
        states = control.read().peers
        for peer in peers:
            if self._peers.get(peer.public_key) != peer or not (state := states.get(peer.public_key)):
                continue
            if state.last_handshake and peer not in spared:
                newly_spared.add(peer)
            elif state.received_bytes or retry_silent:
                control.remove_peer(peer.public_key)
                control.set_peer(peer)
        return newly_spared
