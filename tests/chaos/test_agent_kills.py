"""SIGKILL before each step that an agent takes to create, stop or remove a VM."""

import contextlib
import http.client
import itertools
import json
import subprocess

import pytest

from tests.harness.hooked import HOOKS
from tests.harness.lab import IMAGE, running_lab
from tests.harness.machines import NOTHING, ONE_STANDALONE_VM, counts, holdings, qemus, run_on
from tests.harness.waiting import eventually

MOST_STEPS = 60
WORKLOAD = "echo once >> /starts; trap 'cat /starts; exit 0' TERM; echo up; while :; do sleep 0.1; done"
VM = {
    "name": "vm",
    "image": IMAGE,
    "memory_mib": 128,
    "command": ["sh", "-c", WORKLOAD],
    "ports": [{"published": 8123, "target": 80}],
}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("kills"), "--nodes", "1", environment=HOOKS) as lab:
        lab.load_sample_image()
        yield lab


def create(lab):
    return lab.request("n1", "POST", "/vms", VM)


def stop(lab):
    return lab.request("n1", "POST", "/vms/vm/stop")


def remove(lab):
    return lab.request("n1", "DELETE", "/vms/vm?force=1")


def dies_during(lab, action, step):
    """Restarts the agent if it did. False means that the action takes fewer steps."""
    order, report = lab.home("n1") / "die-at", lab.home("n1") / "died-at"
    agent = lab.agent("n1")
    order.write_text(str(step))
    with contextlib.suppress(OSError, http.client.HTTPException, json.JSONDecodeError):
        assert action(lab).status < 300
    order.unlink(missing_ok=True)
    if not report.exists():
        return False
    print(f"killed at step {step}: {report.read_text()}")
    report.unlink()
    eventually(lambda: not agent.is_running())
    lab.control("start", "n1")
    return True


def await_running(lab):
    eventually(lambda: lab.ign("n1", "logs", "vm") == "up\n" and lab.vm("n1", "vm")["state"] == "running")
    assert counts(holdings(lab, "n1")) == ONE_STANDALONE_VM


def await_stopped(lab):
    eventually(lambda: lab.vm("n1", "vm")["state"] == "exited")
    assert (lab.vm("n1", "vm")["exit_code"], lab.ign("n1", "logs", "vm")) == (0, "up\nonce\n")
    eventually(lambda: holdings(lab, "n1")["taps"] == qemus(lab, "n1") == [])


def await_nothing(lab):
    eventually(
        lambda: holdings(lab, "n1") == NOTHING and "8123" not in run_on(lab, "n1", "nft", "list", "ruleset")
    )
    assert lab.get("n1", "/vms?all=1") == []


@pytest.mark.parametrize("stride", [11, pytest.param(1, marks=[pytest.mark.long, pytest.mark.timeout(900)])])
def test_each_action_is_finished_by_the_next_agent(lab, stride):
    deaths = 0
    for step in itertools.takewhile(
        lambda step: step <= MOST_STEPS, itertools.count(stride // 2 + 1, stride)
    ):
        died = [dies_during(lab, create, step)]
        await_running(lab)
        if step % 2:
            died.append(dies_during(lab, stop, step // 2 + 1))
            await_stopped(lab)
        died.append(dies_during(lab, remove, step // 2 + 1))
        await_nothing(lab)
        deaths += sum(died)
        if not any(died):
            break
    assert step < MOST_STEPS
    assert deaths >= 30 // stride


def test_a_half_made_vm_that_is_no_longer_wanted_is_removed(lab):
    vms = lab.home("n1") / "data" / "vms"
    lab.stop_agent("n1")
    (vms / "abandoned").mkdir()
    (vms / "abandoned" / ".vm.json.0.draft").write_text("{")
    run_on(lab, "n1", "ip", "tuntap", "add", "ignt00001z141z4", "mode", "tap")
    lab.control("start", "n1")
    await_nothing(lab)


@pytest.mark.long
def test_a_recycled_pid_is_not_adopted(lab):
    create(lab)
    await_running(lab)
    (pid_file,) = (lab.home("n1") / "data" / "vms").glob("*/qemu.lock")
    lab.control("kill", "n1")
    with subprocess.Popen(["sleep", "120"]) as bystander:
        try:
            pid_file.write_text(f"{bystander.pid}\n")
            lab.control("start", "n1")
            eventually(lambda: lab.ign("n1", "logs", "vm") == "up\nup\n")
            remove(lab)
            await_nothing(lab)
            assert bystander.poll() is None
        finally:
            bystander.kill()
