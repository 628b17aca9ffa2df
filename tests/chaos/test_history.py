"""Clients write and read through every node while faults come and go. Their history must add up."""

import contextlib
import http.client
import itertools
import random
import signal
import subprocess
import sys
import threading
import time
from typing import NamedTuple

import pytest

from tests.harness.lab import IMAGE, running_lab
from tests.harness.machines import dropping
from tests.harness.waiting import eventually

MAX_OPERATIONS_PER_CLIENT = 20_000


class Read(NamedTuple):
    began: float
    ended: float
    names: frozenset


class Clients:
    """Each write adds one name to a set. It is retried, through any node, until it is acknowledged."""

    def __init__(self, lab):
        self.lab = lab
        self.proposed, self.acknowledged, self.reads, self.surprises = {}, {}, [], []
        self.stopping = threading.Event()

    def _request(self, dice, *arguments):
        with contextlib.suppress(OSError, http.client.HTTPException):
            return self.lab.request(dice.choice(["n1", "n2", "n3"]), *arguments, timeout=1.5)
        return None

    def _write(self, dice, name):
        self.proposed[name] = time.monotonic()
        body = {"name": name, "image": IMAGE, "replicas": 0}
        while not self.stopping.wait(0.02):
            answer = self._request(dice, "POST", "/services", body, {"Idempotency-Key": name})
            if answer and answer.status == 201:
                self.acknowledged.setdefault(name, time.monotonic())
                if dice.random() < 0.8:  # else as if the answer had been lost
                    return
            elif answer and answer.status != 503:
                self.surprises.append(answer)

    def _read(self, dice):
        began, answer = time.monotonic(), self._request(dice, "GET", "/services")
        if answer and answer.status == 200 and not answer.stale:
            self.reads.append(Read(began, time.monotonic(), frozenset(item["name"] for item in answer.body)))

    def run(self, client):
        dice = random.Random(client)
        for number in range(MAX_OPERATIONS_PER_CLIENT):
            if self.stopping.is_set():
                return
            self._write(dice, f"c{client}-{number}")
            self._read(dice)

    def await_progress(self, count=10):
        writes, reads = len(self.acknowledged), len(self.reads)
        eventually(lambda: len(self.acknowledged) >= writes + count and len(self.reads) >= reads + count)


def check_history(proposed, acknowledged, reads):
    """For a set that only grows, this is linearizability."""
    for read in reads:
        missing = {name for name, at in acknowledged.items() if at < read.began} - read.names
        assert not missing, f"a read missed acknowledged writes: {missing}"
        assert all(proposed[name] < read.ended for name in read.names), "a read saw the future"
    by_size = sorted(reads, key=lambda read: len(read.names))
    for smaller, larger in itertools.pairwise(by_size):
        assert smaller.names <= larger.names, "two reads disagree"
    for one, other in itertools.combinations(by_size, 2):
        assert not (other.ended < one.began and len(one.names) < len(other.names)), "a read went back in time"


@pytest.mark.parametrize(
    ("reads", "complaint"),
    [
        ([Read(3, 4, frozenset())], "missed"),
        ([Read(0, 0.5, frozenset("a"))], "future"),
        ([Read(1, 9, frozenset("a")), Read(1, 9, frozenset("b"))], "disagree"),
        ([Read(3, 4, frozenset("ab")), Read(5, 6, frozenset("a"))], "back in time"),
    ],
)
def test_the_checker_finds_each_kind_of_wrong_history(reads, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_history({"a": 1, "b": 1}, {"a": 2}, reads)


@contextlib.contextmanager
def under_load(lab):
    lab.load_sample_image()
    clients = Clients(lab)
    threads = [threading.Thread(target=clients.run, args=(number,)) for number in range(4)]
    for thread in threads:
        thread.start()
    try:
        clients.await_progress()
        yield clients
    finally:
        clients.stopping.set()
        for thread in threads:
            thread.join()
    lab.await_health()
    for node in lab.nodes:
        began, names = time.monotonic(), frozenset(service["name"] for service in lab.get(node, "/services"))
        clients.reads.append(Read(began, time.monotonic(), names))
    assert clients.surprises == [], "a retry took effect twice, or failed"
    check_history(clients.proposed, clients.acknowledged, clients.reads)


@contextlib.contextmanager
def frozen(lab, node):
    agent = lab.agent(node)
    agent.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        agent.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def between(lab, node, begin, end):
    lab.control(begin[0], node, *begin[1:])
    yield
    lab.control(end, node)


@contextlib.contextmanager
def blackout(lab, _node):
    agents = [lab.agent(node) for node in lab.nodes]
    for agent in agents:
        agent.send_signal(signal.SIGKILL)
    for action in ("kill", "start"):
        for node in lab.nodes:
            lab.control(action, node)
    yield


QUICK_FAULTS = (frozen, lambda lab, node: between(lab, node, ["cut"], "heal"), blackout)
FAULTS = (
    *QUICK_FAULTS,
    lambda lab, node: between(lab, node, ["kill"], "start"),
    lambda lab, node: between(lab, node, ["kill", "--agent-only"], "start"),
    lambda lab, node: dropping(lab, node, "input", "udp dport 51820"),
    lambda lab, node: dropping(lab, node, "output", "udp dport 51820"),
)


@pytest.mark.parametrize(
    ("faults", "rounds"),
    [
        pytest.param(QUICK_FAULTS, 1, id="quick"),
        pytest.param(FAULTS, 5, id="all", marks=[pytest.mark.long, pytest.mark.timeout(900)]),
    ],
)
def test_no_fault_loses_or_reorders_an_acknowledged_write(tmp_path, faults, rounds):
    dice = random.Random(rounds)
    with running_lab(tmp_path) as lab, under_load(lab) as clients:
        for number in range(rounds):
            for fault in dice.sample(faults, len(faults)):
                victim = dice.choice(list(lab.nodes)) if number % 2 else lab.leader("n1")
                with fault(lab, victim):
                    clients.await_progress()
                lab.await_health()
                clients.await_progress()


@pytest.mark.long
def test_saturated_cores_cause_no_failover(tmp_path):
    spin = [sys.executable, "-c", "import time\nend = time.time() + 120\nwhile time.time() < end: pass"]
    with running_lab(tmp_path) as lab, under_load(lab) as clients, contextlib.ExitStack() as burners:
        before = lab.logs()
        for _ in range(8):
            burner = burners.enter_context(subprocess.Popen(spin, start_new_session=True))
            burners.callback(burner.kill)
        clients.await_progress(200)
        for node, text in lab.logs().items():
            news = text.removeprefix(before[node])
            assert "the leader in term" not in news
            assert "is down" not in news
