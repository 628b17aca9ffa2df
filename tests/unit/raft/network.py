"""Real Raft cores on a simulated network, clock and disks. The same seed gives the same run.

Links behave as TCP does: in order, without loss until the link breaks. Messages and records go
through their real encodings. At every step the network checks what Raft promises of any state machine.
"""

import heapq
import itertools
from collections import defaultdict, deque
from dataclasses import dataclass, field
from random import Random

import msgspec

from swarm.errors import IgniteError
from swarm.raft import Tuning
from swarm.raft.core import Core
from swarm.raft.messages import Envelope
from swarm.raft.records import Membership, Record, blank_state, found_cluster

_ENVELOPE = msgspec.msgpack.Decoder(Envelope)


def copy_of(record):
    return msgspec.msgpack.decode(msgspec.msgpack.encode(record), type=Record)


class ListMachine:
    """Keeps the commands that it is given, dropping repeats. b"boom" makes it raise."""

    def __init__(self):
        self.items = []
        self.calls = 0

    def apply(self, command):
        self.calls += 1
        if command == b"boom":
            raise KeyError("boom")
        if command not in self.items:
            self.items.append(command)
        return b"%d" % self.items.index(command)

    def snapshot(self):
        items = list(self.items)
        return lambda: msgspec.msgpack.encode(items)

    def restore(self, snapshot):
        self.items = msgspec.msgpack.decode(snapshot)


@dataclass
class Request:
    """`outcome` stays None for good if the node crashes first."""

    outcome: bytes | IgniteError | None = None
    ticket: int = 0

    @property
    def succeeded(self):
        return isinstance(self.outcome, bytes)


@dataclass
class Node:
    disk: Record
    core: Core | None = None  # None while it is down
    machine: object = None
    writing: Record | None = None
    wake_at: float = float("inf")
    paused: bool = False
    disk_stuck: bool = False
    postponed: list = field(default_factory=list)


class _Witness:
    """Stands between a core and its machine, to compare what the nodes apply at each position."""

    def __init__(self, network, name, machine):
        self._network, self._name, self._machine = network, name, machine
        self.snapshot, self.restore = machine.snapshot, machine.restore

    def apply(self, command):
        position = self._network.status(self._name).applied + 1
        if self._network.history.setdefault(position, command) != command:
            self._network.violations.append(f"{self._name} applied another command at {position}")
        return self._machine.apply(command)


class Network:
    """`names[0]` founds the cluster; the others start blank. See `form` for making them members."""

    def __init__(self, names, make_machine=ListMachine, *, seed=0, tuning=None):
        self.random = Random(seed)
        self.seed = seed
        self.tuning = tuning or Tuning()
        self.now = 0.0
        self.latency = (0.0002, 0.002)
        self.disk_latency = (0.0005, 0.004)
        self.sync_delay = 0.0  # above 0, the disk lies: a write is safe only this long after it says so
        self.history = {}
        self.violations = []
        self.leaders = {}  # term -> name
        self.traffic = defaultdict(int)  # (sender, receiver) -> messages
        self.tap = lambda sender, receiver, envelope: None
        self.nodes = {name: Node(blank_state()) for name in names}
        self.nodes[names[0]].disk = found_cluster(blank_state(), names[0], cluster=1)
        self._make_machine = make_machine
        self._events = []
        self._order = itertools.count()
        self._queues = {}  # (sender, receiver) -> messages under way, for each live link
        self._cut = set()
        self._held = set()
        self._dialled = {}
        for name in names:
            self.start(name)

    # Observing

    def status(self, name):
        return self.nodes[name].core.status

    def machine(self, name):
        return self.nodes[name].machine

    @property
    def running(self):
        return [name for name, node in self.nodes.items() if node.core]

    @property
    def leader(self):
        """The established leader of the highest term, if any."""
        leaders = [name for name in self.running if self.status(name).is_leader]
        return max(leaders, key=lambda name: self.status(name).term, default=None)

    # Time

    def at(self, delay, action, *arguments):
        heapq.heappush(self._events, (self.now + delay, next(self._order), action, arguments))

    def run(self, seconds):
        self._run(seconds, lambda: False)

    def run_until(self, condition, limit=30):
        assert self._run(limit, condition), f"seed {self.seed}: still waiting after {limit} s"

    def _run(self, seconds, condition):
        end = self.now + seconds
        while not condition():
            if not self._events or self._events[0][0] > end:
                self.now = end
                return False
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
            assert not self.violations, f"seed {self.seed}: {self.violations[0]}"
        return True

    # Requests

    def propose(self, name, command, then=None):
        return self._request(name, lambda core, done: core.requests.propose(command, done), then)

    def barrier(self, name, then=None):
        return self._request(name, lambda core, done: core.requests.read(done), then)

    def change_members(self, name, voters, learners=()):
        wanted = Membership(frozenset(voters), frozenset(learners))
        return self._request(name, lambda core, done: core.change_members(wanted, done), None)

    def hand_over(self, name):
        self._wake(name, 0)
        return self.nodes[name].core.hand_over()

    def _request(self, name, begin, then):
        request = Request()

        def done(outcome):
            request.outcome = outcome
            if then:
                self.at(0, then, request)

        request.ticket = begin(self.nodes[name].core, done)
        self._wake(name, 0)
        return request

    def finish(self, request):
        self.run_until(lambda: request.outcome is not None)
        return request.outcome

    def form(self, voters, learners=()):
        """Lets the founder add the members, as a real cluster grows."""
        self.run_until(lambda: self.leader)
        founder, members = self.leader, {*voters, *learners}
        self.finish(self.change_members(founder, [founder], members - {founder}))
        self.run_until(lambda: self.status(founder).caught_up == members)
        for voter in sorted(set(voters) - {founder}):
            promoted = self.status(founder).voters | {voter}
            self.finish(self.change_members(founder, promoted, members - promoted))
        self.run(0.5)
        return self

    # Faults

    def crash(self, name):
        """Power loss. The write under way is lost, or by chance is not."""
        node = self.nodes[name]
        if node.writing and not self.sync_delay and not node.disk_stuck and self.random.random() < 0.3:
            node.disk.amend(node.writing)
        self.nodes[name] = Node(node.disk)
        self._relink()

    def start(self, name):
        node = self.nodes[name]
        assert node.core is None
        node.machine = self._make_machine()
        witness, random = _Witness(self, name, node.machine), Random(self.random.getrandbits(64))
        node.core = Core(name, copy_of(node.disk), witness, lambda: self.now, random, self.tuning)
        self._dialled[name] = None
        self._step(name)

    def cut(self, one, other):
        """Breaks the link, losing what is on it."""
        self._cut |= {(one, other), (other, one)}
        self._relink()

    def isolate(self, name):
        for other in self.nodes:
            self.cut(name, other)

    def hold(self, sender, receiver):
        """A one-way partition that neither side is told of. Messages wait until `release` or `heal`."""
        self._held.add((sender, receiver))

    def release(self, sender, receiver):
        self._held.discard((sender, receiver))
        if queue := self._queues.get((sender, receiver)):
            for _ in queue:
                self._schedule_delivery(sender, receiver, queue)

    def heal(self):
        self._cut.clear()
        for pair in sorted(self._held):
            self.release(*pair)
        self._relink()

    def pause(self, name):
        """SIGSTOP, or a stalled event loop."""
        self.nodes[name].paused = True

    def jam_disk(self, name):
        self.nodes[name].disk_stuck = True

    def resume(self, name):
        """Ends `pause` and `jam_disk`. Timers fire before any message is read, which is the worst order."""
        node = self.nodes[name]
        node.paused = node.disk_stuck = False
        if node.core:
            self._step(name)
        postponed, node.postponed = node.postponed, []
        for action, *arguments in postponed:
            self.at(0, action, *arguments)

    # Carrying out effects

    def _wake(self, name, delay):
        node = self.nodes[name]
        if self.now + delay < node.wake_at:
            node.wake_at = self.now + delay
            self.at(delay, self._ring, name, node, node.wake_at)

    def _ring(self, name, node, due):
        if self.nodes[name] is node and node.wake_at == due:
            node.wake_at = float("inf")
            if not node.paused:
                self._step(name)

    def _step(self, name):
        node = self.nodes[name]
        effects = node.core.step()
        status = node.core.status
        if status.leader == name and effects.messages and self.leaders.setdefault(status.term, name) != name:
            self.violations.append(f"term {status.term} has two leaders")
        for receiver in sorted(effects.messages):
            queue = self._queues[name, receiver]
            for envelope in effects.messages[receiver]:
                self.traffic[name, receiver] += 1
                self.tap(name, receiver, envelope)
                queue.append(msgspec.msgpack.encode(envelope))
                self._schedule_delivery(name, receiver, queue)
        if effects.write:
            assert node.writing is None
            node.writing = copy_of(effects.write)
            self.at(self.random.uniform(*self.disk_latency), self._finish_write, name, node)
        if effects.serialize:
            self.at(self.random.uniform(0, 0.05), self._finish_snapshot, name, node, effects.serialize)
        self._wake(name, effects.wake_in)
        if self._dialled[name] is not node.core.peers_to_dial:
            self._dialled[name] = node.core.peers_to_dial
            self._relink()

    def _finish_write(self, name, node):
        if self.nodes[name] is not node:
            return
        if node.paused or node.disk_stuck:
            node.postponed.append((self._finish_write, name, node))
            return
        record, node.writing = node.writing, None
        if self.sync_delay:
            self.at(self.sync_delay, lambda: self.nodes[name] is node and node.disk.amend(record))
        else:
            node.disk.amend(record)
        node.core.write_finished()
        self._wake(name, 0)

    def _finish_snapshot(self, name, node, serialize):
        if self.nodes[name] is node:
            node.core.snapshot_finished(serialize())
            self._wake(name, 0)

    def _schedule_delivery(self, sender, receiver, queue):
        self.at(self.random.uniform(*self.latency), self._deliver, sender, receiver, queue)

    def _deliver(self, sender, receiver, queue):
        node = self.nodes[receiver]
        if self._queues.get((sender, receiver)) is not queue or not queue or (sender, receiver) in self._held:
            return
        if node.paused:
            node.postponed.append((self._deliver, sender, receiver, queue))
            return
        node.core.receive(sender, _ENVELOPE.decode(queue.popleft()))
        self._wake(receiver, self.random.choice((0, 0, 0.001)))  # so that some messages share a step

    def _relink(self):
        """As with real links, a pair is connected only while one of the two dials the other."""
        running = set(self.running)
        wanted = {
            pair
            for name in running
            for peer in self.nodes[name].core.peers_to_dial & running
            for pair in ((name, peer), (peer, name))
        } - self._cut
        for name, peer in sorted(wanted ^ self._queues.keys()):
            if up := (name, peer) in wanted:
                self._queues[name, peer] = deque()
            else:
                del self._queues[name, peer]
            if name in running:
                self.nodes[name].core.set_link(peer, up)
                self._wake(name, 0)
