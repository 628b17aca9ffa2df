"""Services with Docker's flags, on real guests."""

import json

import pytest

from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.machines import http_get
from tests.harness.services import SLOW_SERVER, replicas, service, steady_load
from tests.harness.waiting import eventually

QUICK = ("--update-monitor", "0s", "--rollback-monitor", "0s")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("services")) as lab:
        lab.load_sample_image()
        yield lab


def failures(answers):
    return [answer for answer in answers if answer.startswith("failed")]


def versions(answers):
    return {answer.split()[0] for answer in list(answers)}


def test_a_replica_runs_as_its_flags_say_and_stops_by_its_own_signal(lab, tmp_path):
    (tmp_path / "env").write_bytes("A=from the file\r\n# no\r\nB=2\r\n".encode("utf-16"))
    script = "trap 'echo bye; exit 7' USR1; echo $(id -u) $PWD $(hostname) $A $B $0; sleep 999 & wait"
    flags = ("--env-file", tmp_path / "env", "-e", "B=3", "-u", "nobody", "-w", "/www", "--label", "tier=web")
    flags += ("--hostname", "h{{.Task.Slot}}", "--stop-signal", "USR1", "--restart-condition", "none")
    lab.ign(
        "n2",
        "service",
        "create",
        "--name",
        "flags",
        *SMALL,
        *flags,
        "--entrypoint",
        "sh -c",
        IMAGE,
        script,
        "zero",
    )
    eventually(lambda: lab.ign("n3", "logs", "flags.1") == "65534 /www h1 from the file 3 zero\n")
    (first,) = replicas(lab, "flags")
    lab.ign("n1", "stop", "flags.1")
    assert (lab.vm("n1", first["id"])["exit_code"], lab.ign("n1", "logs", first["id"])[-4:]) == (7, "bye\n")
    assert lab.json("n1", "service", "inspect", "flags")[0]["policy"]["labels"] == {"tier": "web"}
    lab.ign("n1", "service", "rm", "flags")


def test_a_replica_says_why_it_waits_and_events_tell_what_the_cluster_did(lab):
    with lab.background("n3", "events", "--json", "--since", "1m") as events:
        with service(lab, "picky", "-d", "--constraint", "node.labels.disk==ssd"):
            eventually(lambda: replicas(lab, "picky", reason="3 nodes fail the constraint"))
            lab.ign("n1", "node", "update", "--label-add", "disk=ssd", "n2")
            eventually(lambda: replicas(lab, "picky", state="running", node="n2"))
            lab.ign("n1", "node", "update", "--label-rm", "disk", "n2")
            eventually(lambda: replicas(lab, "picky", state="exited"))
        told = []
        for event in map(json.loads, events.stdout):
            told += [(event["action"], event["reason"])] if event["name"] == "picky.1" else []
            if told and told[-1][0] == "stop":
                break
    assert told == [
        ("create", "creating picky.1: its slot is empty"),
        ("wait", "3 nodes fail the constraint"),
        ("assign", "placing picky.1 on n2"),
        ("start", ""),
        ("stop", "stopping picky.1: node n2 no longer meets its constraints"),
    ]


def test_only_healthy_replicas_get_traffic_and_an_unhealthy_one_is_replaced(lab):
    check = ("--health-cmd", "cat /tmp/well", "--health-interval", "200ms", "--health-start-period", "1h")

    def greeters():
        return {http_get(lab, "switch", lab.address(node), 8081) for node in lab.nodes for _ in range(4)}

    with service(lab, "checked", "-d", "--replicas", 2, "-p", "8081:80", *check):
        eventually(lambda: len(replicas(lab, "checked", health="starting")) == 2)
        assert greeters() == {None}
        first = lab.vm("n1", "checked.1")
        lab.shell("n1", first["id"], "touch /tmp/well")
        eventually(lambda: greeters() == {f"Hello from {first['id'][:12]}"})
        lab.shell("n1", first["id"], "rm /tmp/well")
        (ended,) = eventually(lambda: replicas(lab, "checked", state="exited"))
        assert (ended["id"], ended["health"]) == (first["id"], "unhealthy")
        assert ended["reason"].startswith("its check exited with code 1: cat: can't open '/tmp/well'")
        eventually(lambda: len(replicas(lab, "checked", health="starting")) == 2)


def test_neither_an_update_nor_scaling_down_fails_a_request(lab):
    with (
        service(lab, "web", "--replicas", 2, "-p", "8080:80", "-e", "VERSION=1", *QUICK, script=SLOW_SERVER),
        steady_load(lab, 8080) as answers,
    ):
        eventually(lambda: len(answers) >= 2)
        lab.ign("n2", "service", "update", "--env-add", "VERSION=2", "web")
        assert [vm["env"] for vm in replicas(lab, "web", ready=True)] == [["VERSION=2"]] * 2
        lab.ign("n3", "service", "scale", "web=1")
        lab.ign("n1", "service", "update", "--env-add", "VERSION=3", "--update-order", "start-first", "web")
        eventually(lambda: "3" in versions(answers))
    assert (failures(answers), versions(answers)) == ([], {"1", "2", "3"})


@pytest.mark.long
def test_a_client_of_the_virtual_address_loses_no_request_to_an_update(lab):
    asking = "while :; do wget -qO- http://inner/cgi-bin/slow || echo failed; done"
    with service(lab, "inner", "--replicas", 2, "-e", "VERSION=1", *QUICK, script=SLOW_SERVER):
        eventually(lambda: all(":80 " in lab.shell("n1", f"inner.{n}", "netstat -ltn") for n in (1, 2)))
        with service(lab, "client", script=asking):
            eventually(lambda: "1 " in lab.ign("n1", "logs", "client.1"))
            lab.ign("n2", "service", "update", "--env-add", "VERSION=2", "inner")
            eventually(lambda: "\n2 " in lab.ign("n1", "logs", "client.1"))
            assert "failed" not in lab.ign("n1", "logs", "client.1")


def test_an_update_that_fails_is_rolled_back_by_itself(lab):
    with service(
        lab, "safe", "--replicas", 2, "--update-failure-action", "rollback", "--rollback-monitor", "0s"
    ):
        untouched = lab.vm("n1", "safe.2")["id"]
        done = lab.attempt("n2", "service", "update", "-q", "--args", "sh -c 'exit 3'", "safe")
        assert (done.returncode, "safe.1 exited with code 3" in done.stderr.decode()) == (1, True), (
            done.stderr
        )
        view = lab.get("n1", "/services/safe")
        assert (view["rollout"]["state"], view["command"], view["ready"]) == ("rollback_completed", [], 2)
        assert lab.vm("n1", "safe.2")["id"] == untouched


@pytest.mark.long
def test_an_update_goes_on_under_a_new_leader_and_can_be_rolled_back(lab):
    flags = (
        "--replicas",
        3,
        "-p",
        "8082:80",
        "-e",
        "VERSION=1",
        "--update-monitor",
        "2s",
        "--rollback-monitor",
        "0s",
    )
    with service(lab, "slow", *flags, script=SLOW_SERVER), steady_load(lab, 8082) as answers:
        leader = lab.leader("n1")
        other = lab.others(leader)[0]
        lab.ign(other, "service", "update", "-d", "--env-add", "VERSION=2", "slow")
        eventually(lambda: replicas(lab, "slow", up_to_date=True, ready=True))
        lab.control("kill", leader, "--agent-only")
        eventually(lambda: lab.request(other, "GET", "/nodes").stale is None and lab.leader(other) != leader)
        lab.control("start", leader)
        eventually(lambda: lab.get(other, "/services/slow")["rollout"]["state"] == "completed")
        assert [vm["env"] for vm in replicas(lab, "slow", ready=True)] == [["VERSION=2"]] * 3
        lab.ign(other, "service", "rollback", "slow")
        assert [vm["env"] for vm in replicas(lab, "slow", ready=True)] == [["VERSION=1"]] * 3
    assert failures(answers) == []


@pytest.mark.long
def test_a_global_service_has_one_replica_on_each_node_that_is_not_drained(lab):
    with service(lab, "probe", "--mode", "global", "-e", "NODE={{.Node.Hostname}}"):
        assert sorted(lab.shell("n1", vm["id"], "echo $NODE") for vm in replicas(lab, "probe")) == list(
            lab.nodes
        )
        assert "pinned" in lab.refusal("n1", "migrate", "probe.1")
        lab.ign("n1", "node", "drain", "n3")
        eventually(lambda: sorted(vm["node"] for vm in replicas(lab, "probe")) == ["n1", "n2"])
        lab.ign("n1", "node", "update", "--availability", "active", "n3")
        eventually(lambda: len(replicas(lab, "probe", ready=True)) == 3)


@pytest.mark.long
def test_restarts_end_after_the_last_attempt_and_a_deaf_replica_is_killed_after_its_grace(lab):
    with service(
        lab, "flaky", "-d", "--restart-condition", "on-failure", "--restart-max-attempts", 2, script="exit 4"
    ):
        eventually(lambda: [vm["exit_code"] for vm in replicas(lab, "flaky")] == [4, 4, 4])
        with service(
            lab, "deaf", "--stop-grace-period", "1s", *QUICK, script="trap '' TERM; echo deaf; sleep 999"
        ):
            eventually(lambda: lab.ign("n1", "logs", "deaf.1"))
            lab.ign("n1", "service", "update", "--force", "deaf")
            assert [vm["exit_code"] for vm in replicas(lab, "deaf")] == [None, 137]
        assert len(replicas(lab, "flaky")) == 3


@pytest.mark.long
def test_a_check_that_hangs_is_killed_and_health_outlasts_a_move_and_an_agent(lab):
    check = (
        "--health-cmd",
        "test ! -e /tmp/hang || sleep 999",
        "--health-interval",
        "200ms",
        "--health-timeout",
        "2s",
    )
    lab.ign(
        "n1", "run", "-d", "--name", "patient", "--node", "n1", *SMALL, *check, "--health-retries", 2, IMAGE
    )
    eventually(lambda: lab.vm("n1", "patient")["health"] == "healthy")
    lab.ign("n1", "migrate", "patient", "--to", "n2")
    lab.stop_agent("n2")
    lab.control("start", "n2")
    lab.await_health()
    lab.shell("n1", "patient", "touch /tmp/hang")
    eventually(lambda: lab.vm("n1", "patient")["reason"] == "its check took more than 2 s")
    lab.shell("n1", "patient", "rm /tmp/hang")
    eventually(lambda: lab.vm("n1", "patient")["health"] == "healthy")
    assert "sleep" not in lab.shell("n1", "patient", "cat /proc/[0-9]*/comm")
    lab.ign("n1", "rm", "-f", "patient")


def test_a_bad_spec_never_reaches_the_log(lab):
    for body, complaint in (
        ({"policy": {"placement": {"constraints": ["zone"]}}}, "--constraint 'zone'"),
        ({"replicas": 2, "mounts": [{"type": "volume", "source": "d", "target": "/d"}]}, "one writer"),
        ({"networks": [{"name": "nowhere"}]}, "no such network"),
        ({"privileged": True}, "unknown field `privileged`"),
    ):
        answer = lab.request("n2", "POST", "/services", {"image": IMAGE, "name": "bad", **body})
        assert (answer.status in (400, 404), complaint in answer.body["message"]) == (True, True), answer
    assert "--privileged" in lab.refusal("n1", "run", "--privileged", IMAGE)
    assert "bad" not in [each["name"] for each in lab.get("n1", "/services")]
