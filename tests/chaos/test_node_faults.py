"""What becomes of VMs when nodes die, are cut off, or freeze."""

import os
import signal
import subprocess

import pytest

from swarm.host.processes import Process
from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.machines import NOTHING, holdings, http_get, processes, qemus
from tests.harness.waiting import eventually
from tests.harness.workloads import start_vm


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("faults")) as lab:
        lab.load_sample_image()
        yield lab


@pytest.fixture
def lab(shared_lab):
    lab = shared_lab
    yield lab
    for node in lab.nodes:
        lab.control("heal", node)
        if agent := lab.agent(node):
            agent.send_signal(signal.SIGCONT)
        lab.control("start", node)
    lab.await_health()
    for service in lab.get("n1", "/services"):
        lab.ign("n1", "service", "rm", service["id"])
    for vm in lab.get("n1", "/vms?all=1"):
        lab.request("n1", "DELETE", f"/vms/{vm['id']}?force=1")
    eventually(lambda: [holdings(lab, node) for node in lab.nodes] == [NOTHING] * 3)


def serving(lab, node):
    return [vm for vm in lab.get(node, "/vms") if vm["ready"]]


def test_replicas_are_replaced_and_standalone_vms_wait_for_their_node(lab):
    lab.ign("n1", "service", "create", "--name", "web", "--replicas", 3, "-p", "80:80", *SMALL, IMAGE)
    victim = lab.leader("n1")
    witness, *_ = survivors = lab.others(victim)
    solo = start_vm(lab, victim, "solo", "echo boot >> /boots; sync; wc -l < /boots; sleep 1000")
    eventually(lambda: lab.ign(witness, "logs", "solo"))
    untouched = [vm["id"] for vm in serving(lab, witness) if vm["node"] != victim]
    (old_copy,) = set(qemus(lab, victim)) - set(qemus(lab, victim, solo["id"]))

    lab.control("cut", victim)
    eventually(lambda: len(vms := serving(lab, witness)) == 3 and victim not in {vm["node"] for vm in vms})
    assert set(untouched) < {vm["id"] for vm in serving(lab, witness)}, "the election killed nobody"
    assert lab.vm(witness, "solo")["state"] == "unreachable"
    assert victim in lab.refusal(witness, "logs", "solo")
    assert not any(qemus(lab, node, solo["id"]) for node in survivors)
    assert old_copy in qemus(lab, victim)
    lab.control("heal", victim)
    eventually(lambda: qemus(lab, victim) == qemus(lab, victim, solo["id"]) != [])
    eventually(lambda: lab.vm(witness, "solo")["state"] == "running")

    lab.control("kill", victim)
    lab.control("start", victim)
    eventually(lambda: lab.ign(witness, "logs", "solo") == "1\n2\n")
    assert lab.vm(witness, "solo")["ip"] == solo["ip"]


def test_without_quorum_traffic_flows_reads_warn_and_writes_fail(lab):
    vm = start_vm(lab, "n1", "web", None, "-p", "80:80")
    eventually(lambda: http_get(lab, "switch", lab.address("n2"), 80))
    lab.control("kill", "n2", "--agent-only")
    lab.control("kill", "n3")
    complaint = lab.refusal("n1", "service", "create", IMAGE)
    assert all(word in complaint for word in ("no quorum", "n2, n3", "ign swarm recover")), complaint
    # Also for an agent that starts while there is none.
    lab.control("kill", "n1", "--agent-only")
    lab.control("start", "n1")
    listing = lab.attempt("n1", "ps")
    assert (listing.returncode, b"web" in listing.stdout, b"out of date" in listing.stderr) == (0, True, True)
    assert lab.shell("n1", "web", "echo alive") == "alive"
    assert http_get(lab, "switch", lab.address("n2"), 80) == f"Hello from {vm['id'][:12]}"


@pytest.mark.long
def test_replicas_outlive_an_agent_that_stays_away(lab):
    lab.ign("n1", "service", "create", "--name", "web", *SMALL, IMAGE)
    vm = lab.vm("n1", "web.1")
    witness = lab.others(vm["node"])[0]
    lab.control("kill", vm["node"], "--agent-only")
    eventually(lambda: lab.members(witness)[vm["node"]]["state"] == "down")
    lab.control("start", vm["node"])
    lab.await_health()
    assert lab.get(witness, "/services/web/vms") == [vm]


def freeze_agent(lab, node):
    lab.agent(node).send_signal(signal.SIGSTOP)


def kill_watchdog(lab, node):
    (pid,) = (pid for pid, line in processes(lab, node).items() if "watchdog.py" in line)
    os.kill(pid, signal.SIGKILL)


@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(lambda lab, node: lab.control("cut", node), id="cut", marks=pytest.mark.long),
        pytest.param(freeze_agent, id="frozen", marks=pytest.mark.long),
        pytest.param(
            lambda lab, node: (freeze_agent(lab, node), lab.control("cut", node)), id="frozen-and-cut"
        ),
        pytest.param(
            lambda lab, node: (lab.control("kill", node, "--agent-only"), lab.control("cut", node)),
            id="dead-and-cut",
            marks=pytest.mark.long,
        ),
        pytest.param(
            lambda lab, node: (lab.control("cut", node), lab.ign(lab.others(node)[0], "rm", "-f", "one.1")),
            id="cut-and-removed",
            marks=pytest.mark.long,
        ),
        pytest.param(kill_watchdog, id="watchdog-killed", marks=pytest.mark.long),
    ],
)
def test_a_singleton_is_dead_before_its_successor_exists(lab, fault):
    lab.ign("n1", "service", "create", "--name", "one", "--singleton", *SMALL, IMAGE)
    assert "0 or 1" in lab.refusal("n1", "service", "scale", "one=2")
    first = lab.vm("n1", "one.1")
    witness = lab.others(first["node"])[0]
    old = Process.with_pid(*qemus(lab, first["node"]))
    fault(lab, first["node"])
    eventually(lambda: lab.vm(witness, "one.1")["id"] != first["id"])
    assert not old.is_running()
    eventually(lambda: lab.vm(witness, "one.1")["state"] == "running")


@pytest.mark.long
def test_a_full_disk_gives_errors_and_corrupts_nothing(tmp_path):
    with running_lab(tmp_path) as lab:
        data = lab.home("n1") / "data"
        lab.stop_agent("n1")
        data.rename(original := data.with_name("original"))
        data.mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", data], check=True)
        try:
            subprocess.run(["cp", "-a", f"{original}/.", data], check=True)
            lab.control("start", "n1")
            lab.await_health()
            check_full_disk(lab, data / "filler")
        finally:
            lab.control("kill", "n1")
            subprocess.run(["umount", data], check=True)


def check_full_disk(lab, filler):
    lab.load_sample_image("n1")
    vm = start_vm(lab, "n1", "old", "while :; do echo $((n += 1)); sleep 0.01; done")
    before = holdings(lab, "n1")
    with pytest.raises(OSError, match="No space"):
        filler.write_bytes(bytes(64 << 20))

    assert "space" in lab.refusal("n1", "load", "-i", lab.directory.with_name("lab-sample.tar"))
    assert "space" in lab.refusal("n2", "run", "--node", "n1", *SMALL, IMAGE, "true")
    assert holdings(lab, "n1") == before
    # The first writes make the node give up its reserve, with which it goes on. The others find none.
    names = [f"s{number:02}" for number in range(16)]
    for name in names:
        if name == names[8]:
            eventually(lambda: not filler.with_name("reserve").exists())
            lab.await_health()
            with pytest.raises(OSError, match="No space"):
                filler.write_bytes(bytes(64 << 20))
        body = {"name": name, "image": IMAGE, "replicas": 0, "env": ["PAD=" + "x" * 100_000]}
        eventually(
            lambda b=body: (
                lab.request("n2", "POST", "/services", b, {"Idempotency-Key": b["name"]}).status == 201
            )
        )
    assert "space" in lab.refusal("n1", "service", "rm", "s00")

    filler.unlink()
    lab.await_health()
    assert [service["name"] for service in lab.get("n1", "/services")] == names
    assert holdings(lab, "n1") == before
    assert lab.vm("n1", "old") == vm
    count = len(lab.ign("n2", "logs", "old").split())
    lines = eventually(lambda: len(now := lab.ign("n2", "logs", "old").split()) > count + 50 and now)
    assert lines == [str(number) for number in range(1, len(lines) + 1)]
