"""TCP and UDP inside WireGuard. Packets pass only between hosts that have each other's keys."""

import asyncio
import itertools
import socket
from collections import deque
from random import Random

from tests.chaos.simulation.processes import Changing

_RETRANSMIT = 0.25


class Network:
    def __init__(self, timeline, seed):
        self.timeline = timeline
        self.hosts_by_key = {}
        self.blocked = set()  # (sender, receiver), by name
        self.delays = {}  # name -> the most that a packet from or to it is held up
        self.sockets = {}  # those that are open, in order
        self.ports = itertools.count(32768)
        self._seed = seed
        self._dice = {}
        self._retransmit()

    def route(self, sender, address):
        receiver = self.hosts_by_key.get(sender.tunnel.get(address))
        return receiver if receiver and receiver.address == address else None

    def passes(self, sender, receiver):
        return (
            sender.tunnel.get(receiver.address) == receiver.key
            and receiver.tunnel.get(sender.address) == sender.key
            and (sender.name, receiver.name) not in self.blocked
        )

    def connects(self, one, other):
        return self.passes(one, other) and self.passes(other, one)

    def latency(self, sender, receiver):
        """Each direction has its own dice, so the order in which a node writes to its peers is immaterial."""
        pair = sender.name, receiver.name
        if (dice := self._dice.get(pair)) is None:
            dice = self._dice[pair] = Random(f"{self._seed} {pair}")
        extra = self.delays.get(pair[0], 0) + self.delays.get(pair[1], 0) if self.delays else 0
        return 0.0002 + dice.random() * (0.002 + extra)

    def send_datagram(self, sender, address):
        if (receiver := self.route(sender, address)) and self.passes(sender, receiver) and receiver.agent:
            agent = receiver.agent
            agent.process.call_later(self.latency(sender, receiver), agent.hear_heartbeat, sender.address)

    def close_sockets(self, process, *, tell_peers):
        for end in list(self.sockets):
            if end.process is process:
                end.close() if tell_peers else end.vanish()

    def _retransmit(self):
        for end in list(self.sockets):
            end.retransmit()
        self.timeline.after(_RETRANSMIT, self._retransmit)


class Socket(Changing):
    """A listener or one end of a connection. It also serves asyncio as its own transport, or server."""

    def __init__(self, tunnel=None, port=0, process=None):
        super().__init__()
        self.process = process or asyncio.get_running_loop()
        self.host = self.process.host
        self.is_closed = self.has_ended = False  # the latter: the peer will send no more
        self.received = b""  # before there is a protocol
        self._network = self.host.network
        self._network.sockets[self] = None
        self._port = port or next(self._network.ports)
        self._peer = self._protocol = self._on_connection = None
        self._backlog = deque()
        self._under_way = deque()  # None marks the end
        self._last_arrival = 0.0
        self._is_held_up = False
        self._patience = float("inf")
        self._heard_at = self.process.time()
        self._has_vanished = False

    def __enter__(self):
        return self

    def __exit__(self, *_error):
        self.close()

    def setsockopt(self, level, option, value):
        if (level, option) == (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT):
            self._patience = value / 1000

    def getsockname(self):
        return self.host.address, self._port

    def hand_over(self):
        """To a QEMU, in which it outlives the agent. Returns what closes it for good."""
        self.process, self.close = self._network.timeline.world, lambda: None
        return lambda: Socket.close(self)

    # Making connections

    def listen(self, backlog=0):
        self.host.listeners[self._port] = self

    def serve(self, on_connection):
        self._on_connection = on_connection
        self.listen()

    async def accept(self):
        await self.until(lambda: self._backlog)
        return self._backlog.popleft()

    async def connect(self, address, port):
        network = self._network
        while True:
            if far := network.route(self.host, address):
                await asyncio.sleep(network.latency(self.host, far) + network.latency(far, self.host))
                if network.connects(self.host, far):
                    break
            await asyncio.sleep(1)
        if (listener := far.listeners.get(port)) is None:
            raise ConnectionRefusedError
        self._peer = peer = Socket(port=port, process=listener.process)
        peer._peer, peer._patience, peer._peer_address = self, listener._patience, self.host.address
        self._peer_address, self._heard_at = address, self.process.time()
        if listener._on_connection:
            listener.process.call_soon(listener._on_connection, peer)
        else:
            listener._backlog.append(peer)
            listener.changed()

    # The transport

    def attach(self, protocol):
        self._protocol = protocol
        protocol.connection_made(self)
        if self.received:
            protocol.data_received(self.received)
        if self.has_ended or self.is_closed:
            protocol.eof_received()
        return protocol

    def get_extra_info(self, name, default=None):
        return {"socket": self, "peername": (self._peer_address, 0)}.get(name, default)

    def get_write_buffer_size(self):
        return 0

    def is_closing(self):
        return self.is_closed

    def write(self, data):
        if not self.is_closed:
            self._under_way.append(data)
            self._send()

    def close(self):
        if not self.is_closed:
            if self._peer:
                self.write(None)
            self._shut(None)
            for unaccepted in self._backlog:
                unaccepted.close()

    abort = close

    def vanish(self, error=None):
        """Without a word to the peer, which finds out when it is next answered with a reset."""
        self._under_way.clear()
        self._has_vanished = True
        self._shut(error)

    def _shut(self, error):
        if self.host.listeners.get(self._port) is self:
            del self.host.listeners[self._port]
        if self._protocol and not self.is_closed:
            self.process.call_soon(self._protocol.connection_lost, error)
        self.is_closed = self.has_ended = True
        self.changed()

    # The kernel

    def _send(self):
        network = self._network
        arrival = network.timeline.now + network.latency(self.host, self._peer.host)
        self._last_arrival = max(arrival, self._last_arrival)
        network.timeline.world.call_at(self._last_arrival, self._arrive)

    def _arrive(self):
        peer = self._peer
        if not self._under_way or self._is_held_up:
            return
        if not self._network.passes(self.host, peer.host):
            self._is_held_up = True
            return
        data = self._under_way.popleft()
        if peer.is_closed:
            return
        if data is None:
            peer.has_ended = True
            if peer._protocol:
                peer._protocol.eof_received()
        elif peer._protocol:
            peer._protocol.data_received(data)
            return
        else:
            peer.received += data
        peer.changed()

    def retransmit(self):
        """Also does the work of keep-alive probes."""
        network, peer = self._network, self._peer
        if self.is_closed and not self._under_way:
            del network.sockets[self]
        elif peer is None:
            pass
        elif not network.connects(self.host, peer.host):
            if network.timeline.now - self._heard_at > self._patience:
                self.vanish(TimeoutError())
        elif peer._has_vanished:
            self.vanish(ConnectionResetError())
        else:
            self._heard_at = network.timeline.now
            if self._is_held_up:
                self._is_held_up = False
                for _ in self._under_way:
                    self._send()
