"""pysyncobj as it is shipped, on a network that is worked by hand, to show that its faults are real."""

import copy
import importlib.util
import itertools
from collections import defaultdict, deque
from random import Random

from pysyncobj import SyncObjConf
from pysyncobj.node import Node
from pysyncobj.transport import Transport

SUCCESS = 0


class StockCluster:
    """A, B and C, led by A."""

    def __init__(self, settings=lambda name: {}):
        self.now = 1000.0
        self.nodes, self.transports, self.links = {}, {}, set()
        self.queues = defaultdict(deque)
        self._settings = settings
        self._node_class = self._load_library()
        for name in "ABC":
            self.start(name)
        self.heal()
        self.elect("A")

    def _load_library(self):
        spec = importlib.util.find_spec("pysyncobj.syncobj")
        library = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(library)
        library.monotonicTime, library.random = lambda: self.now, Random(1)

        class Replica(library.SyncObj):
            def __init__(self, *arguments, **options):
                super().__init__(*arguments, **options)
                self.items = []

            @library.replicated
            def put(self, item, padding=None):
                if item == "boom":
                    raise KeyError(item)
                self.items.append(item)

        return Replica

    def __getitem__(self, name):
        return self.nodes[name]

    def start(self, name):
        def send(receiver, message):
            self.now += 0.0002  # the library's send loop ends only when time passes
            if (name, receiver.id) in self.links:
                self.queues[name, receiver.id].append(copy.deepcopy(message))

        transport = self.transports[name] = Transport(None, None, [])
        transport.send = send
        others = [Node(other) for other in "ABC" if other != name]
        settings = SyncObjConf(autoTick=False, useFork=False, **self._settings(name))
        self.nodes[name] = self._node_class(Node(name), others, settings, nodeClass=Node, transport=transport)

    def crash(self, name):
        self.isolate(name)
        del self.nodes[name]

    def write(self, name, item, padding=None):
        """Returns a list that will hold the outcome."""
        outcome = []
        self[name].put(item, padding, callback=lambda _result, code: outcome.append(code))
        return outcome

    def cut(self, one, other):
        for pair in {(one, other), (other, one)} & self.links:
            self.links.remove(pair)
            self.queues[pair].clear()
            self.transports[pair[0]]._onNodeDisconnected(Node(pair[1]))

    def join(self, one, other):
        for pair in {(one, other), (other, one)} - self.links:
            self.links.add(pair)
            self.transports[pair[0]]._onNodeConnected(Node(pair[1]))

    def isolate(self, name):
        for other in "ABC":
            self.cut(name, other)

    def heal(self):
        for pair in itertools.combinations(self.nodes, 2):
            self.join(*pair)

    def tick(self, name, after=0.0):
        self.now += after
        self[name].doTick(0)

    def deliver(self, sender, receiver, limit=1000):
        queue = self.queues[sender, receiver]
        for _ in range(min(limit, len(queue))):
            self.transports[receiver]._onMessageReceived(Node(sender), queue.popleft())

    def run(self, seconds, candidates="ABC", limit=1000):
        """Only the election timers of `candidates` run out."""
        for _ in range(round(seconds / 0.02)):
            self.now += 0.02
            for name, node in self.nodes.items():
                if name not in candidates:
                    node._SyncObj__raftElectionDeadline = self.now + 1
                self.tick(name)
            for pair in sorted(self.links):
                self.deliver(*pair, limit)

    def elect(self, name):
        self.run(2, candidates=name)
        assert self[name]._isLeader()
