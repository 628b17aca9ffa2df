"""What a node holds for its VMs, as users see it: volumes, shares, network cards, and nothing after `rm`."""

import json
import re
from pathlib import Path

import pytest

from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.machines import NOTHING, holdings, processes, run_on
from tests.harness.waiting import eventually
from tests.harness.workloads import VERIFIER, await_verification, start_vm

IDLE = "trap exit TERM; sleep 3600 & wait"
UNCACHED = "sync; echo 3 > /proc/sys/vm/drop_caches"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("volumes"), "--nodes", "2") as lab:
        lab.load_sample_image()
        yield lab


def disks(lab, node):
    return sorted((lab.home(node) / "data/volumes").glob("*/disk.raw"))


def once(lab, volume, script):
    return lab.ign("n1", "run", "--rm", *SMALL, "-v", f"{volume}:/data", IMAGE, "sh", "-c", script)


def test_a_volume_outlives_its_vm_moves_with_the_next_and_goes_when_removed(lab):
    start_vm(lab, "n1", "first", IDLE, "-v", "kept:/data")
    lab.shell("n1", "first", "echo one > /data/file; sync")
    lab.ign("n1", "rm", "-f", "first")

    counter = "trap exit TERM; i=0; while :; do i=$((i+1)); echo $i >> /data/count; sync; sleep 0.02; done"
    start_vm(lab, "n1", "second", counter, "-v", "kept:/data")
    for source, destination in (("n1", "n2"), ("n2", "n1")):
        lab.ign("n1", "migrate", "second", "--to", destination)
        assert lab.shell(
            "n1", "second", f"{UNCACHED}; cat /data/file; echo {destination} >> /data/file"
        ).startswith("one")
        eventually(lambda: (len(disks(lab, source)), len(disks(lab, destination))) == (0, 1))  # noqa: B023
    lab.ign("n1", "stop", "second")

    assert once(lab, "kept", "ls -A /data; cat /data/file").split() == ["count", "file", "one", "n2", "n1"]
    counted = once(lab, "kept", "cat /data/count").split()
    assert counted == [str(number + 1) for number in range(len(counted))]
    lab.ign("n1", "rm", "second")
    lab.ign("n1", "volume", "rm", "kept")
    eventually(lambda: not any((lab.home("n1") / "data/volumes").iterdir()))


@pytest.mark.long
def test_what_was_synced_survives_power_loss_and_a_lost_disk_is_not_made_anew(lab):
    start_vm(lab, "n2", "db", IDLE, "-v", "precious:/data")
    lab.shell("n1", "db", "echo committed | dd of=/data/file conv=fsync; sync /data")
    lab.control("kill", "n2")
    lab.control("start", "n2")
    assert eventually(lambda: lab.shell("n1", "db", "cat /data/file")) == "committed"
    lab.ign("n1", "rm", "-f", "db")

    (disk,) = disks(lab, "n2")
    disk.unlink()
    assert "is missing" in lab.refusal("n1", "run", "--rm", *SMALL, "-v", "precious:/data", IMAGE, "true")
    assert disks(lab, "n2") == []
    lab.ign("n1", "volume", "rm", "precious")


@pytest.mark.long
def test_a_busy_vm_moves_with_several_volumes_and_networks_and_is_rewired(lab):
    for name in ("left", "right"):
        lab.ign("n1", "network", "create", name)
    peer = start_vm(lab, "n1", "peer", IDLE, "--network", "left", "--network", "right")["addresses"]
    script = VERIFIER.replace("/block", "/b/block")
    start_vm(
        lab, "n1", "busy", script, "-v", "a:/a", "-v", "b:/b", "--iops-limit", "2000", "--network", "left"
    )

    def reaches(network):
        return lab.attempt("n1", "exec", "busy", "ping", "-c1", "-W2", peer[network]).returncode == 0

    lab.ign("n1", "network", "connect", "right", "busy")
    lab.ign("n1", "migrate", "busy", "--to", "n2")
    await_verification(lab, "n1", "busy")
    assert (reaches("left"), reaches("right")) == (True, True)

    lab.ign("n1", "network", "disconnect", "left", "busy")
    lab.control("kill", "n2", "--agent-only")
    lab.control("start", "n2")
    assert eventually(lambda: lab.shell("n1", "busy", "ls /sys/class/net | grep eth")) == "eth1"
    assert (reaches("left"), reaches("right")) == (False, True)
    lab.ign("n1", "network", "disconnect", "right", "busy")
    lab.ign("n1", "migrate", "busy", "--to", "n1")
    lab.ign("n1", "network", "connect", "left", "busy")
    await_verification(lab, "n1", "busy")
    assert reaches("left")

    lab.ign("n1", "network", "disconnect", "left", "peer")
    lab.ign("n1", "rm", "-f", "busy", "peer")
    lab.ign("n1", "volume", "rm", "a", "b")
    lab.ign("n1", "network", "rm", "left", "right")
    eventually(lambda: holdings(lab, "n1") == holdings(lab, "n2") == NOTHING)


@pytest.mark.long
def test_a_share_outlives_the_agent_and_pins_its_vm(lab, tmp_path):
    (tmp_path / "file").write_text("from the host")
    assert "No such file" in lab.refusal("n1", "run", "--rm", *SMALL, "-v", f"{tmp_path}/missing:/x", IMAGE)
    uncovered = ("-v", f"{tmp_path}:/host", "-v", "/host/own", IMAGE, "touch", "/host/own/file")
    lab.ign("n1", "run", "--rm", *SMALL, *uncovered)
    assert list((tmp_path / "own").iterdir()) == []
    start_vm(lab, "n1", "sharing", IDLE, "-v", f"{tmp_path}:/host:ro")
    assert "n1" in lab.refusal("n1", "migrate", "sharing", "--to", "n2")
    lab.control("kill", "n1", "--agent-only")
    lab.control("start", "n1")
    assert eventually(lambda: lab.shell("n1", "sharing", "cat /host/file")) == "from the host"
    assert holdings(lab, "n1") != NOTHING
    lab.ign("n1", "rm", "-f", "sharing")
    eventually(lambda: holdings(lab, "n1") == NOTHING)


def everything(lab):
    data = lab.home("n1") / "data"
    agent = lab.agent("n1").pid
    return {
        "processes": processes(lab, "n1"),
        "children": [
            child
            for task in Path(f"/proc/{agent}/task").iterdir()
            for child in (task / "children").read_text().split()
        ],
        "links": sorted(link["ifname"] for link in json.loads(run_on(lab, "n1", "ip", "-json", "link"))),
        "rules": re.sub(r"packets \d+ bytes \d+", "", run_on(lab, "n1", "nft", "list", "ruleset")),
        "files": sorted(
            path for part in ("vms", "volumes", "set-aside") for path in (data / part).rglob("*")
        ),
        "addresses": run_on(
            lab, "n1", "sh", "-c", "ip neighbour show nud permanent | sort; bridge fdb | grep -v ^33 | sort"
        ),
        "vms": lab.get("n1", "/vms?all=1"),
    }


@pytest.mark.parametrize("cycles", [3, pytest.param(100, marks=pytest.mark.long)])
def test_rm_leaves_nothing(lab, cycles):
    eventually(lambda: holdings(lab, "n1") == NOTHING)
    before = everything(lab)
    for cycle in range(cycles):
        request = {"image": IMAGE, "name": "brief", "node": "n1", "memory_mib": 128}
        request |= {
            "ports": [{"published": 8000 + cycle, "target": 80}],
            "mounts": [{"type": "volume", "source": "brief", "target": "/data"}],
        }
        assert lab.request("n1", "POST", "/vms", request).body["state"] == "running"
        for path in ("/vms/brief?force=1", "/volumes/brief"):
            assert lab.request("n1", "DELETE", path).status < 300

    def is_as_before():
        assert everything(lab) == before
        return True

    eventually(is_as_before, timeout=30, interval=0.5)
