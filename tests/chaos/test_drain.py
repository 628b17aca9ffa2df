"""Emptying and filling nodes by teleport."""

import pytest

from tests.harness.hooked import HOOKS, Hold
from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.machines import NOTHING, holdings, run_on
from tests.harness.waiting import eventually
from tests.harness.workloads import start_vm


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("drain"), environment=HOOKS) as lab:
        lab.load_sample_image()
        for node in ("n2", "n3"):
            lab.ign("n1", "node", "update", "--availability", "pause", node)
        lab.ign("n1", "service", "create", "--name", "web", "--replicas", 3, *SMALL, IMAGE)
        activate(lab, "n2", "n3")
        yield lab


def activate(lab, *nodes):
    for node in nodes:
        lab.ign("n1", "node", "update", "--availability", "active", node)


def placement(lab):
    return sorted(vm["node"] for vm in lab.get("n1", "/vms"))


def boot_ids(lab):
    vms = lab.get("n1", "/vms")
    return {vm["id"]: lab.shell("n1", vm["id"], "cat /proc/sys/kernel/random/boot_id") for vm in vms}


def test_drain_queues_its_moves_and_restarts_nothing(lab):
    before = boot_ids(lab)
    assert placement(lab) == ["n1"] * 3
    with Hold(lab, "offer") as hold, lab.background("n2", "node", "drain", "n1") as draining:
        eventually(
            lambda: (
                sorted(move["state"] for move in lab.get("n1", "/moves")) == ["copying", "copying", "queued"]
            )
        )
        hold.release()
        output, progress = draining.communicate(timeout=120)
    assert (draining.returncode, output, progress.count(b"moved to")) in [
        (0, b"n1 is drained.\n", n) for n in range(3, 7)
    ]
    assert set(placement(lab)) == {"n2", "n3"}
    assert boot_ids(lab) == before
    eventually(lambda: holdings(lab, "n1") == NOTHING)
    assert lab.members("n1")["n1"]["availability"] == "drain"
    assert "takes no new VMs" in lab.refusal("n1", "run", "--node", "n1", IMAGE)


def test_rebalance_fills_a_returned_node_with_the_fewest_moves(lab):
    activate(lab, "n1")
    before = placement(lab)
    (step,) = lab.json("n3", "swarm", "rebalance", "--dry-run")
    assert (step["destination"], placement(lab)) == ("n1", before)
    lab.ign("n3", "swarm", "rebalance")
    assert placement(lab) == ["n1", "n2", "n3"]
    assert lab.ign("n3", "swarm", "rebalance") == "The swarm is balanced.\n"


@pytest.mark.long
def test_drain_names_the_vm_that_has_nowhere_to_go(lab):
    start_vm(lab, "n1", "large", "sleep 1000", "--memory", "256m")
    with (lab.home("n2") / "ignited.toml").open("a") as config:
        config.write("[vm]\ntotal_memory_mib = 300\n")
    lab.stop_agent("n2")
    lab.control("start", "n2")
    eventually(lambda: lab.members("n1")["n2"]["memory_mib"] == 300)
    lab.await_health()
    lab.ign("n1", "node", "update", "--availability", "pause", "n3")

    done = lab.attempt("n3", "node", "drain", "n1")
    (complaint,) = (line for line in done.stderr.decode().splitlines() if line.startswith("ign: "))
    assert done.returncode == 1
    assert all(
        word in complaint for word in ("large cannot move", "n2 has 44 MiB free", "n3 takes no new VMs")
    )
    assert placement(lab) == ["n1", "n2", "n2", "n3"]
    lab.ign("n1", "rm", "-f", "large")
    activate(lab, "n1", "n3")


@pytest.mark.long
def test_auto_rebalance_evens_out_by_itself(lab):
    assert "on" in lab.ign("n1", "swarm", "update", "--auto-rebalance")
    eventually(lambda: placement(lab) == ["n1", "n2", "n3"] and lab.get("n1", "/moves")[0]["state"] == "done")
    assert lab.get("n1", "/moves")[0]["cause"] == "rebalance"
    assert "off" in lab.ign("n1", "swarm", "update", "--auto-rebalance=false")


@pytest.mark.long
def test_a_move_that_fills_a_slow_link_causes_no_election_and_no_missed_heartbeat(lab):
    source = lab.leader("n1")
    vm = next(vm for vm in lab.get("n1", "/vms") if vm["node"] == source)
    destination = next(node for node in ("n1", "n3") if node != source)
    before = lab.logs()
    run_on(
        lab,
        source,
        "tc",
        "qdisc",
        "add",
        "dev",
        "eth0",
        "root",
        "tbf",
        "rate",
        "100mbit",
        "burst",
        "64k",
        "latency",
        "100ms",
    )
    lab.ign(source, "migrate", vm["id"], "--to", destination)
    for node, text in lab.logs().items():
        assert not any(
            sign in text.removeprefix(before[node]) for sign in ("the leader in term", "is down", "heartbeat")
        )
