"""Each test takes one safeguard out of the product, and the simulation must notice."""

import socket

import pytest

from swarm.machine import ClusterMachine
from swarm.raft import Raft
from swarm.teleport.receiver import Receiver
from tests.chaos.simulation import seams, vmm
from tests.chaos.simulation.disk import make_os
from tests.chaos.simulation.scenario import simulate


@pytest.fixture
def assert_caught(monkeypatch):
    def check(*symptoms):
        failed = (outcome for outcome in map(simulate, range(200)) if outcome.violation)
        caught = next((one for one in failed if any(text in one.violation for text in symptoms)), None)
        assert caught, "no seed noticed"
        assert f"python -m tests.chaos.simulation {caught.seed}" in str(caught)
        monkeypatch.undo()
        assert simulate(caught.seed).violation is None

    return check


def test_a_log_that_is_appended_to_without_a_sync(monkeypatch, assert_caught):
    def without_sync(random):
        os = make_os(random)
        os.O_DSYNC = 0
        return os

    monkeypatch.setattr(seams, "make_os", without_sync)
    assert_caught("replicas diverge", "an acknowledged write is missing")


def test_a_destination_that_resumes_before_the_commit(monkeypatch, assert_caught):
    load = Receiver._load

    async def load_and_resume(self, copy):
        await load(self, copy)
        await copy.resume()

    monkeypatch.setattr(Receiver, "_load", load_and_resume)
    assert_caught("two copies", "stale memory")


def test_a_destination_that_takes_a_dead_copy_to_have_run(monkeypatch, assert_caught):
    resume = vmm.Machine.resume

    async def resume_unseen(self, before=lambda: None):
        before()
        await resume(self)

    monkeypatch.setattr(vmm.Machine, "resume", resume_unseen)
    assert_caught("lost its memory needlessly")


def test_a_leader_that_does_not_wait_out_the_lease(monkeypatch, assert_caught):
    monkeypatch.setattr("swarm.decisions.replicas.LEASE", 0)
    assert_caught("two replicas of a singleton")


def test_a_state_machine_that_forgets_requests(monkeypatch, assert_caught):
    apply = ClusterMachine.apply

    def apply_afresh(self, command):
        remembered = self._outcomes.copy()
        self._outcomes.clear()
        outcome = apply(self, command)
        self._outcomes.update(remembered)
        return outcome

    monkeypatch.setattr(ClusterMachine, "apply", apply_afresh)
    assert_caught("took effect twice")


def test_a_read_that_does_not_ask_the_leader(monkeypatch, assert_caught):
    barrier = Raft.barrier

    async def only_on_the_leader(self, timeout):
        if self.status.leader in (None, self._node_id):
            await barrier(self, timeout)

    monkeypatch.setattr(Raft, "barrier", only_on_the_leader)
    assert_caught("an acknowledged write is missing")


def test_an_agent_that_opens_a_real_socket(monkeypatch, assert_caught):
    async def load_by_socket(self, copy):
        socket.socket(socket.AF_UNIX).close()

    monkeypatch.setattr(Receiver, "_load", load_by_socket)
    assert_caught("reached for the real machine")
