"""Nodes that come, go, move and forget."""

import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.machines import NOTHING, dropping, holdings, http_get, qemus, run_on, try_connect_from
from tests.harness.waiting import eventually
from tests.harness.workloads import start_vm

PEER_PORT = 7379


@pytest.fixture
def lab(tmp_path):
    with running_lab(tmp_path) as lab:
        yield lab


def roles(lab, node):
    return sorted(member["role"] for member in lab.members(node).values())


def voters(lab, node):
    return {name for name, member in lab.members(node).items() if member["role"] != "learner"}


def join(lab, node, through):
    invitation = lab.json(through, "swarm", "join-token")
    lab.ign(node, "swarm", "join", invitation["address"], "--token", invitation["token"])


def write(lab, node, name):
    lab.ign(node, "service", "create", "--name", name, "--replicas", 0, IMAGE)


def services(lab, node):
    return [service["name"] for service in lab.get(node, "/services")]


def test_many_join_at_once_and_voters_follow_failures_and_departures(tmp_path):
    with running_lab(tmp_path, "--nodes", "7", "--no-swarm") as lab:
        lab.ign("n1", "swarm", "init")
        join(lab, "n2", "n1")
        assert roles(lab, "n1") == ["leader", "learner"]
        with ThreadPoolExecutor(5) as pool:
            list(pool.map(lambda n: join(lab, f"n{n}", f"n{1 + n % 2}"), range(3, 8)))
        eventually(lambda: roles(lab, "n7") == ["leader", "learner", "learner", *["voter"] * 4])

        dead = min(voters(lab, "n1") - {lab.leader("n1")})
        witness = lab.others(dead)[-1]
        lab.control("kill", dead)
        eventually(lambda: len(now := voters(lab, witness)) == 5 and dead not in now)
        assert "is up" in lab.refusal(witness, "node", "rm", lab.others(dead)[0])
        assert lab.ign(witness, "node", "rm", dead) == f"{dead}\n"

        # Each leader in turn, down to the last node.
        staying = lab.others(dead)
        while len(staying) > 1:
            staying.remove(leader := lab.leader(staying[0]))
            lab.ign(leader, "swarm", "leave")
            assert list(lab.members(leader)) == [leader]
            assert list(lab.members(staying[0])) == staying
            wanted = 5 if len(staying) >= 5 else 3 if len(staying) >= 3 else 1
            eventually(lambda wanted=wanted: len(voters(lab, staying[0])) == wanted)
        assert "--force" in lab.refusal(staying[0], "swarm", "leave")
        lab.ign(staying[0], "swarm", "leave", "--force")
        assert ":7377" not in run_on(lab, staying[0], "ss", "-lnt")
        assert "ign-w" not in run_on(lab, staying[0], "ip", "link")


def test_a_leader_hands_over_before_it_shuts_down(lab):
    leader = lab.leader("n1")
    lab.stop_agent(leader)
    # An agent that had just stopped would have logged no leader but itself.
    successor = lab.members(witness := lab.others(leader)[0])[lab.leader(witness)]["id"]
    assert lab.logs()[leader].splitlines()[-1].endswith(f"is {successor}")


def test_a_removed_nodes_key_stops_working_and_a_rotated_token_keeps_it_out(lab):
    tunnel = lab.get("n1", "/nodes/n1")["tunnel_address"]
    try_connect_from(lab, "n3", tunnel, PEER_PORT).close()
    old = lab.json("n1", "swarm", "join-token")
    agent = lab.agent("n3")
    agent.send_signal(signal.SIGSTOP)  # so that it keeps its tunnels, as a hostile node would
    lab.ign("n1", "node", "rm", "--force", "n3")
    eventually(lambda: try_connect_from(lab, "n3", tunnel, PEER_PORT) is None)
    assert list(lab.members("n2")) == ["n1", "n2"]

    assert lab.json("n2", "swarm", "join-token", "--rotate")["token"] != old["token"]
    agent.send_signal(signal.SIGCONT)
    assert "token is wrong" in lab.refusal("n3", "swarm", "join", old["address"], "--token", old["token"])
    join(lab, "n3", "n2")
    lab.await_health()


@pytest.mark.long
def test_a_node_that_leaves_gives_its_replicas_up_and_keeps_its_disks_and_images(lab):
    lab.load_sample_image()
    lab.ign("n1", "service", "create", "--name", "web", "--replicas", 2, *SMALL, IMAGE)
    leaver = lab.vm("n1", "web.1")["node"]
    stayer = lab.others(leaver)[0]
    start_vm(lab, leaver, "precious")
    assert "holds precious" in lab.refusal(leaver, "swarm", "leave")
    lab.ign(leaver, "swarm", "leave", "--force")
    eventually(lambda: holdings(lab, leaver) == NOTHING)
    assert lab.vm(stayer, "precious")["state"] == "lost"
    assert len(list((lab.home(leaver) / "data" / "set-aside").glob("*/disk.raw"))) == 1
    eventually(lambda: lab.get(stayer, "/services/web")["ready"] == 2)
    eventually(lambda: [image["name"] for image in lab.get(leaver, "/images")] == [f"{IMAGE}:latest"])
    assert lab.ign(leaver, "run", *SMALL, IMAGE, "echo", "alone") == "alone\n"


def test_an_interrupted_join_can_be_repeated(tmp_path):
    with running_lab(tmp_path, "--nodes", "2", "--no-swarm") as lab:
        invitation = lab.json("n1", "swarm", "init")
        words = ("swarm", "join", invitation["address"], "--token", invitation["token"])
        with dropping(lab, "n2", "input", "udp dport 51820"), lab.background("n2", *words):
            eventually(lambda: "n2" in lab.members("n1"))
            lab.control("kill", "n2")
        lab.control("start", "n2")
        for _ in range(2):
            lab.ign("n2", *words)
            assert [member["state"] for member in lab.members("n1").values()] == ["ready", "ready"]


def test_a_node_comes_back_on_another_address_as_itself(lab):
    lab.load_sample_image()
    vm = start_vm(lab, "n2", "web", None, "-p", "80:80")
    before = lab.members("n1")["n2"]
    lab.control("kill", "n2")
    lab.control("start", "n2", "--address", "192.168.77.102")
    eventually(lambda: lab.members("n1")["n2"] == {**before, "address": "192.168.77.102", "role": "voter"})
    assert eventually(lambda: http_get(lab, "switch", lab.address("n3"), 80)) == f"Hello from {vm['id'][:12]}"
    # The others find it there by themselves, too.
    lab.control("kill", "n3")
    lab.control("start", "n3")
    assert eventually(lambda: http_get(lab, "switch", lab.address("n3"), 80))


@pytest.mark.long
@pytest.mark.parametrize("damage", ["garbled", "deleted"])
def test_a_node_that_lost_its_log_never_votes_and_joins_anew_with_its_vms(lab, damage):
    lab.load_sample_image()
    vm = start_vm(lab, "n3", "kept")
    running = qemus(lab, "n3")
    # Only n1 and n3 hold this write. A forgetful n3 could elect n2, which would lose it.
    lab.stop_agent("n2")
    eventually(lambda: lab.members("n1")["n2"]["state"] == "down")
    write(lab, "n1", "acknowledged")
    lab.control("kill", "n1", "--agent-only")
    lab.control("kill", "n3", "--agent-only")
    (log,) = (lab.home("n3") / "data" / "raft").glob("*/log")
    log.unlink() if damage == "deleted" else log.write_bytes(
        log.read_bytes()[:40] + b"x" * 8 + log.read_bytes()[48:]
    )
    lab.control("start", "n2")
    lab.control("start", "n3")
    assert "lost its Raft log" in lab.refusal("n3", "ps")
    assert "no quorum" in lab.refusal("n2", "service", "rm", "nothing")

    lab.control("start", "n1")
    lab.await_health("n1", "n2")
    join(lab, "n3", "n1")
    eventually(lambda: voters(lab, "n2") == set(lab.nodes))
    assert services(lab, "n3") == ["acknowledged"]
    assert qemus(lab, "n3") == running
    assert eventually(lambda: http_get(lab, "n1", vm["ip"], 80)) == f"Hello from {vm['id'][:12]}"
    assert lab.shell("n1", "kept", "echo there") == "there"


@pytest.mark.parametrize("damage", ["wiped", "garbled"])
def test_a_node_that_lost_everything_joins_anew_under_its_name(lab, damage):
    old_id = lab.members("n1")["n2"]["id"]
    lab.control("kill", "n2")
    data = lab.home("n2") / "data"
    if damage == "wiped":
        shutil.rmtree(data)
    for path in filter(lambda path: path.is_file(), data.rglob("*")):
        path.write_bytes(b"\xff" * path.stat().st_size)
    lab.control("start", "n2")
    assert list(lab.members("n2")) == ["n2"]
    assert ("is damaged" in lab.logs()["n2"]) == (damage == "garbled")
    join(lab, "n2", "n3")
    assert list(lab.members("n1")) == list(lab.nodes)
    assert lab.members("n1")["n2"]["id"] != old_id
    eventually(lambda: voters(lab, "n1") == set(lab.nodes))


@pytest.mark.long
def test_one_survivor_recovers_and_the_old_majority_cannot_disturb_it(lab):
    lab.load_sample_image()
    lab.ign("n1", "service", "create", "--name", "web", "--replicas", 3, "-p", "80:80", *SMALL, IMAGE)
    start_vm(lab, "n1", "elsewhere", "echo data > /kept; sync; echo written; sleep 1000")
    eventually(lambda: lab.ign("n1", "logs", "elsewhere"))
    assert "nothing to recover" in lab.refusal("n3", "swarm", "recover")
    (running,) = qemus(lab, "n3")
    lab.control("kill", "n1")
    lab.control("kill", "n2")
    lab.ign("n3", "swarm", "recover")
    eventually(lambda: lab.get("n3", "/services/web")["ready"] == 3)
    assert running in qemus(lab, "n3")
    assert lab.vm("n3", "elsewhere")["state"] == "unreachable"
    write(lab, "n3", "new")

    before = lab.get("n3", "/vms?all=1")
    lab.control("start", "n1")
    lab.control("start", "n2")
    eventually(lambda: lab.members("n1")["n3"]["state"] == "down")
    lab.ign("n1", "service", "rm", "web")
    assert lab.get("n3", "/vms?all=1") == before
    assert services(lab, "n3") == ["new", "web"]
    assert http_get(lab, "switch", lab.address("n3"), 80)

    for node in ("n1", "n2"):
        join(lab, node, "n3")
    eventually(lambda: voters(lab, "n1") == set(lab.nodes))
    assert services(lab, "n2") == ["new", "web"]
    assert eventually(lambda: lab.shell("n2", "elsewhere", "cat /kept")) == "data"


def test_a_backup_brings_services_and_images_back_on_a_fresh_machine(tmp_path):
    backup = tmp_path / "swarm.backup"
    with running_lab(tmp_path, "--nodes", "3", "--no-swarm") as lab:
        lab.ign("n1", "swarm", "init")
        join(lab, "n2", "n1")
        lab.load_sample_image("n1")
        lab.ign("n1", "service", "create", "--name", "web", "--replicas", 0, "-p", "80:80", *SMALL, IMAGE)
        lab.ign("n1", "service", "scale", "-d", "web=1")
        lab.ign("n2", "swarm", "backup", "-o", backup)
        assert backup.stat().st_mode & 0o077 == 0
        assert "part of a swarm" in lab.refusal("n2", "swarm", "restore", "-i", backup)
        lab.control("kill", "n1")
        lab.control("kill", "n2")

        assert "cut short" in lab.refusal("n3", "swarm", "restore", stdin=backup.read_bytes()[:-1000])
        assert lab.get("n3", "/info")["swarm"] is False
        lab.ign("n3", "swarm", "restore", "-i", backup)
        assert eventually(lambda: http_get(lab, "switch", lab.address("n3"), 80)).startswith("Hello")
        lab.ign("n3", "node", "rm", "n1", "n2")
        assert list(lab.members("n3")) == ["n3"]
