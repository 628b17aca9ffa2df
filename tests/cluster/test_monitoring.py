"""Metrics, health and readiness, as Prometheus sees them."""

import json
import re
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.machines import connect_from, http_get
from tests.harness.waiting import eventually

ALERTS = Path(__file__).parents[2] / "deploy/prometheus/alerts.yml"
PORT = 9477


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("monitoring"), "--nodes", "2") as lab:
        for node in lab.nodes:
            with (lab.home(node) / "ignited.toml").open("a") as config:
                config.write(f'\n[metrics]\nlisten = "{lab.address(node)}:{PORT}"\n')
            lab.stop_agent(node)
            lab.control("start", node)
        lab.await_health()
        lab.load_sample_image()
        yield lab


def fetch(lab, node, path):
    with connect_from(lab, "switch", lab.address(node), PORT) as connection:
        connection.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
        head, _, body = connection.makefile().read().partition("\n\n")
    return int(head.split()[1]), body


def value(text, name, **labels):
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    (found,) = (s.value for s in samples if s.name == f"ignite_{name}" and labels.items() <= s.labels.items())
    return found


def promtool(*words, stdin=None):
    done = subprocess.run(["promtool", *words], input=stdin, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_metrics_follow_what_happens_and_pass_promtool(lab):
    leader = lab.leader("n1")
    (other,) = lab.others(leader)
    lab.ign(other, "service", "create", "-d", "--name", "stuck", "--constraint", "node.labels.a==b", IMAGE)
    lab.ign(other, "run", "-d", "--name", "web", "--node", other, "-p", "8080:80", *SMALL, IMAGE)
    lab.refusal(other, "run", "--node", other, *SMALL, IMAGE, "/missing")
    lab.ign(other, "migrate", "web", "--to", leader)
    page = eventually(lambda: http_get(lab, "switch", lab.address(other), 8080))
    led, own = fetch(lab, leader, "/metrics")[1], fetch(lab, other, "/metrics")[1]
    for text in (led, own):
        promtool("check", "metrics", stdin=text)

    assert [value(text, "raft_role", role="leader") for text in (led, own)] == [1, 0]
    assert value(led, "raft_lag_entries", node=other) >= 0
    assert value(led, "node_up", node=other) == value(led, "vms", state="running") == 1
    assert [value(led, f"service_replicas_{kind}", service="stuck") for kind in ("wanted", "running")] == [
        1,
        0,
    ]
    assert "ignite_node_up" not in own
    assert value(led, "vm_cpu_seconds_total", vm="web") > 0
    assert 0 < value(led, "vm_memory_resident_bytes", vm="web") < 4 * value(led, "vm_memory_bytes", vm="web")
    assert value(own, "raft_commit_seconds_count") >= 3
    assert [value(own, "vm_starts_total", outcome=outcome) for outcome in ("started", "failed")] == [1, 1]
    assert value(own, "vm_boot_seconds_count") == value(own, "teleport_pause_seconds_count") == 1
    assert [value(text, "teleports_total", outcome="done") for text in (led, own)] == [0, 1]
    assert value(own, "teleport_bytes_total") == lab.json(other, "migrate", "ls")[0]["bytes"]
    assert value(own, "tunnel_handshake_age_seconds", peer=leader) < float("inf")
    assert value(own, "port_bytes_total", port="8080", owner="web", direction="sent") > len(page)
    assert value(own, "port_packets_total", port="8080", protocol="tcp", direction="received") >= 3
    assert "ignite_port_bytes_total{" not in led
    for name in set(re.findall(r"ignite_\w+", ALERTS.read_text())):
        assert re.search(rf"^{name}\b", led + own, re.MULTILINE), name


def test_the_tcp_address_serves_nothing_else_and_readiness_follows_the_quorum(lab):
    assert [fetch(lab, "n1", path)[0] for path in ("/health", "/ready", "/api/v1/vms", "/vms")] == [
        200,
        200,
        404,
        404,
    ]
    assert lab.get("n1", "/ready") == {"status": "ok"}
    voter = lab.leader("n1")
    (learner,) = lab.others(voter)
    lab.stop_agent(voter)
    status, body = fetch(lab, learner, "/ready")
    assert (status, "no quorum" in json.loads(body)["message"]) == (503, True)
    assert fetch(lab, learner, "/health")[0] == fetch(lab, learner, "/metrics")[0] == 200
    lab.control("start", voter)
    eventually(lambda: fetch(lab, learner, "/ready")[0] == 200)


def test_the_alert_rules_fire_when_they_should():
    promtool("check", "rules", ALERTS)
    promtool("test", "rules", Path(__file__).with_name("alerts_test.yml"))
