"""Seeded storms of faults against the real core."""

import contextlib
import itertools

import pytest

from swarm.errors import Conflict
from swarm.raft import Tuning
from tests.unit.raft.network import Network

NAMES = "ABCDE"


class Storm:
    def __init__(self, seed, sync_delay=0.0):
        tuning = Tuning(
            batch_entries=4,
            batch_bytes=200,
            batches_in_flight=1 + seed % 4,
            snapshot_after_entries=15 if seed % 5 else 1000,
            kept_entries=seed % 3 * 4,
        )
        self.network = Network(NAMES, seed=seed, tuning=tuning).form("ABC", "D")
        self.network.sync_delay = sync_delay
        self.random = self.network.random
        self.acknowledged = []
        self.requests = []
        self.numbers = itertools.count()

    def write(self, name):
        command = b"%d" % next(self.numbers)
        request = self.network.propose(name, command, lambda _: self.acknowledged.append(command))
        self.requests.append((name, self.network.nodes[name], request))

    def read(self, name):
        machine, expected = self.network.machine(name), set(self.acknowledged)

        def check(_):
            assert expected <= set(machine.items), f"seed {self.network.seed}: a stale read on {name}"

        self.requests.append((name, self.network.nodes[name], self.network.barrier(name, check)))

    def change_members(self, name):
        network, other = self.network, self.random.choice(NAMES)
        status = network.status(name)
        voters, learners = set(status.voters), set(status.learners)
        if other in voters:
            voters.remove(other)
            if self.random.random() < 0.7:
                learners.add(other)
        elif other in learners:
            learners.remove(other)
            voters.add(other)
        else:
            learners.add(other)
        with contextlib.suppress(Conflict):
            network.change_members(name, voters, learners)

    def fault(self):
        network, (one, other) = self.network, self.random.sample(NAMES, 2)
        one = self.random.choice([one, network.leader or one])
        faults = [
            lambda: network.cut(one, other),
            lambda: network.isolate(one),
            lambda: network.hold(one, other),
            lambda: network.hold(other, one),
            lambda: network.crash(one),
            lambda: network.pause(one),
            lambda: network.jam_disk(one),
            lambda: network.leader and network.hand_over(network.leader),
            lambda: [network.crash(name) for name in NAMES],
            lambda: setattr(network, "latency", (0, self.random.choice([0.002, 0.02, 0.3]))),
            lambda: setattr(network, "disk_latency", (0, self.random.choice([0.002, 0.02, 0.3]))),
        ]
        self.random.choice(faults)()

    def mend(self, names):
        for name in names:
            self.network.resume(name)
            if name not in self.network.running:
                self.network.start(name)

    def rage(self):
        network = self.network
        for _ in range(600):
            network.run(self.random.choice([0.001, 0.01, 0.05, 0.15]))
            roll = self.random.random()
            if roll < 0.06:
                self.fault()
            elif roll < 0.08:
                network.heal()
            elif roll < 0.2:
                self.mend(self.random.sample(NAMES, 2))
            elif network.running:
                action = self.change_members if roll < 0.35 else self.read if roll < 0.5 else self.write
                action(self.random.choice(network.running))
        network.latency = network.disk_latency = (0, 0.002)
        network.heal()
        self.mend(NAMES)
        network.run(8)
        self.check()
        return self

    def check(self):
        network, seed = self.network, f"seed {self.network.seed}"
        assert network.leader, seed
        status, items = network.status(network.leader), network.machine(network.leader).items
        members = status.voters | status.learners
        assert set(self.acknowledged) <= set(items), f"{seed}: an acknowledged write is lost"
        assert all(network.machine(name).items == items for name in members), f"{seed}: members differ"
        for name, node, request in self.requests:
            if name in members and network.nodes[name] is node:
                assert request.succeeded, f"{seed}: a request on {name} hangs"


@pytest.mark.parametrize("seed", range(25))
def test_no_storm_loses_a_write_or_serves_a_stale_read(seed):
    assert Storm(seed).rage().acknowledged


@pytest.mark.long
@pytest.mark.parametrize("first", range(100, 1100, 100))
def test_many_more_storms(first):
    for seed in range(first, first + 100):
        Storm(seed).rage()


def test_storms_expose_a_disk_that_does_not_sync():
    with pytest.raises(AssertionError, match=r"is lost|applied another command|stale read"):
        for seed in range(25):
            Storm(seed, sync_delay=1.0).rage()


def test_a_seed_decides_the_whole_run():
    first, second = Storm(7).rage().network, Storm(7).rage().network
    assert (first.history, first.leaders, first.traffic) == (second.history, second.leaders, second.traffic)
