"""From lone agents to a swarm, and the lab's own promises."""

import re
import subprocess
from pathlib import Path

from swarm.host.processes import Process
from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.machines import http_get, processes, qemus, run_on
from tests.harness.waiting import eventually


def host_network():
    commands = (["ip", "-brief", "link"], ["ip", "route"], ["ip", "netns"], ["nft", "list", "tables"])
    sockets = sorted(Path("/run/wireguard").glob("*"))
    return [subprocess.run(command, capture_output=True, check=True).stdout for command in commands], sockets


def test_lone_agents_become_a_swarm_and_lab_down_leaves_nothing(tmp_path):
    before = host_network()
    deep = tmp_path / ("a path, with spaces " + "x" * 100)
    deep.mkdir()
    with running_lab(deep, "--nodes", "2", "--no-swarm", "--mtu", "1400") as lab:
        listening = run_on(lab, "n1", "ss", "-H", "-lntu")
        assert all("%ign-b" in line for line in listening.splitlines()), "only DNS, on the guests' bridge"
        assert "not part of a swarm" in lab.refusal("n1", "swarm", "join-token")

        lab.load_sample_image("n2")
        lab.ign("n2", "run", "-d", "--name", "early", "-p", "80:80", *SMALL, IMAGE)
        assert eventually(lambda: http_get(lab, "switch", lab.address("n2"), 80))

        token = re.search(r"--token (\S+)", lab.ign("n1", "swarm", "init"))[1]
        assert lab.ign("n1", "swarm", "join-token", "-q").strip() == token
        join = ("swarm", "join", lab.address("n1"), "--token")
        assert "has VMs or services of its own" in lab.refusal("n2", *join, token)
        lab.ign("n2", "rm", "-f", "early")

        wrong_secret = token[:-1] + ("0" if token[-1] != "0" else "1")
        other_swarm = f"IGNITE-1-{'0' * 40}-{token[-32:]}"
        assert "the token is wrong" in lab.refusal("n2", *join, wrong_secret)
        assert "another swarm" in lab.refusal("n2", *join, other_swarm)
        assert "not a join token" in lab.refusal("n2", *join, "SWMTKN-1-abc")
        assert "cannot reach" in lab.refusal(
            "n2", "swarm", "join", f"{lab.address('n1')}:1", "--token", token
        )
        assert [list(lab.members(node)) for node in lab.nodes] == [["n1"], ["n2"]]

        lab.ign("n2", *join, "-", stdin=f"{token}\r\n".encode())
        assert [image["name"] for image in lab.json("n1", "images")] == [f"{IMAGE}:latest"]
        lab.ign("n1", "run", "-d", "--name", "late", "--node", "n1", *SMALL, IMAGE)
        assert lab.shell("n2", "late", "cat /sys/class/net/eth0/mtu") == "1270"
        assert lab.control("exec", "n2", "--", "ign", "ps", "-q").strip() == lab.vm("n1", "late")["id"][:12]

        assert qemus(lab, "n1")
        started = [Process.with_pid(pid) for node in lab.nodes for pid in processes(lab, node)]
    assert [process for process in started if process and process.is_running()] == []
    assert host_network() == before
    assert list(lab.directory.iterdir()) == []
