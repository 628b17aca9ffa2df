"""A three-node swarm with a replicated service, as its users see it."""

import os
import re
import signal
import socket
import stat
import subprocess
import time
from pathlib import Path

import pytest

from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.machines import holdings, http_get, namespace, qemus, run_on, socket_on
from tests.harness.waiting import eventually
from tests.unit.images.archives import SampleImage, file, oci_archive


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("swarm")) as lab:
        lab.load_sample_image("n1")
        lab.ign("n2", "service", "create", "--name", "web", "--replicas", 3, "-p", "8080:80", *SMALL, IMAGE)
        yield lab


def replicas(lab):
    return [vm for vm in lab.get("n1", "/vms") if vm["service"] == "web"]


def greeting(vm):
    return f"Hello from {vm['id'][:12]}"


def test_every_node_gives_the_same_listings(lab):
    for node in lab.nodes:
        members = lab.json(node, "node", "ls")
        assert [(m["name"], m["address"], m["state"], m["availability"]) for m in members] == [
            (name, lab.address(name), "ready", "active") for name in lab.nodes
        ]
        assert sorted(member["role"] for member in members) == ["leader", "voter", "voter"]
        (service,) = lab.json(node, "service", "ls")
        assert (service["name"], service["image"], service["replicas"], service["running"]) == (
            "web",
            IMAGE,
            3,
            3,
        )
        vms = lab.json(node, "ps")
        assert [(vm["name"], vm["state"]) for vm in vms] == [(f"web.{n}", "running") for n in (1, 2, 3)]
        assert sorted(vm["node"] for vm in vms) == list(lab.nodes)
        assert [image["name"] for image in lab.json(node, "images")] == [f"{IMAGE}:latest"]
    assert lab.json("n1", "swarm", "ls") == lab.json("n1", "node", "ls")
    assert [record["name"] for record in lab.json("n1", "inspect", "web.1", "web", "n2")] == [
        "web.1",
        "web",
        "n2",
    ]


def test_each_node_balances_the_published_port_over_all_replicas(lab):
    expected = set(map(greeting, replicas(lab)))
    for node in lab.nodes:
        eventually(
            lambda n=node: {http_get(lab, "switch", lab.address(n), 8080) for _ in range(6)} == expected
        )
    assert http_get(lab, "n2", "127.0.0.1", 8080) in expected


def test_guests_on_different_nodes_talk_by_name(lab):
    first, second, third = replicas(lab)
    assert first["node"] != second["node"]
    assert eventually(lambda: lab.shell("n3", "web.1", "wget -qO- web.2")) == greeting(second)
    assert lab.shell("n3", "web.1", f"wget -qO- {third['id'][:12]}") == greeting(third)
    answers = re.findall(r"Address: ([0-9.]+)$", lab.shell("n1", "web.2", "nslookup -type=a tasks.web"), re.M)
    assert sorted(answers) == sorted(vm["ip"] for vm in (first, second, third))


def test_a_marker_sent_between_guests_is_nowhere_on_the_underlay(lab, tmp_path):
    secret, control = f"secret-{os.urandom(16).hex()}", f"control-{os.urandom(16).hex()}".encode()
    capture = tmp_path / "underlay.pcap"
    command = [
        "ip",
        "netns",
        "exec",
        namespace(lab, "switch"),
        "tcpdump",
        "-i",
        "any",
        "-U",
        "--immediate-mode",
    ]
    with (
        capture.open("wb") as output,
        subprocess.Popen([*command, "-w", "-"], stdout=output, stderr=subprocess.PIPE, text=True) as tcpdump,
    ):
        try:
            assert any("listening" in line for line in tcpdump.stderr)
            lab.shell("n1", "web.2", f"for i in $(seq 500); do echo {secret}; done > /www/marker")
            assert lab.shell("n2", "web.1", "wget -qO- web.2/marker").count(secret) == 500
            # Sent last, and in the clear, so the capture is known to be complete and able to show a marker.
            with socket_on(lab, "n1", socket.AF_INET, socket.SOCK_DGRAM) as plain:
                plain.sendto(control, (lab.address("n2"), 9))
            eventually(lambda: control in capture.read_bytes())
        finally:
            tcpdump.terminate()
    assert capture.stat().st_size > 500 * len(secret)
    assert secret.encode() not in capture.read_bytes()


def test_guests_reach_the_outside_from_their_nodes_address(lab):
    vm = replicas(lab)[0]
    with socket_on(lab, "switch") as server:
        server.settimeout(60)
        server.bind(("192.168.77.254", 9000))
        server.listen()
        with lab.background("n1", "exec", vm["name"], "nc", "192.168.77.254", "9000"):
            connection, (source, _) = server.accept()
            connection.close()
    assert source == lab.address(vm["node"])


def test_exec_passes_bytes_streams_and_the_exit_code_through_any_node(lab):
    data = os.urandom(2 << 20)
    for node in lab.nodes:
        done = lab.attempt(node, "exec", "-i", "web.1", "sh", "-c", "cat; echo oops >&2; exit 7", stdin=data)
        assert (done.returncode, done.stdout == data, done.stderr) == (7, True, b"oops\n")
    assert (
        lab.ign(
            "n1",
            "exec",
            "-u",
            "nobody",
            "-w",
            "/tmp",
            "-e",
            "A=$(b) 'c'",
            "web.1",
            "sh",
            "-c",
            'echo "$A" $PWD $(whoami)',
        )
        == "$(b) 'c' /tmp nobody\n"
    )
    assert lab.attempt("n1", "exec", "web.1", "no-such-program").returncode == 127


def test_run_follows_the_images_configuration_without_a_shell(lab):
    layer = [
        file("opt/tools/awk", Path("/bin/busybox").read_bytes(), mode=0o755),
        file("etc/passwd", b"app:x:1234:99::/home/app:/none\n"),
    ]
    program = (
        'BEGIN { while ((getline l < "/proc/self/status") > 0)'
        ' if (l ~ /^[UG]id/) { split(l, f); printf "%s ", f[2] }; getline here < "marker";'
        ' print ENVIRON["A"], ENVIRON["B"], ENVIRON["HOME"], here, ARGV[1]; exit 5 }'
    )
    run = {
        "Entrypoint": ["awk", program],
        "Cmd": ["from-image"],
        "Env": ["PATH=/opt/tools", "A=image", "B=image"],
        "WorkingDir": "/srv",
        "User": "app",
    }
    archive = oci_archive(SampleImage([[*layer, file("srv/marker", b"in-srv\n")]], names=["bare:1"], run=run))
    assert lab.ign("n3", "load", stdin=archive) == "Loaded image: bare:1\n"
    for node, words, last in (("n1", (), "from-image"), ("n2", ("given",), "given")):
        done = lab.attempt(
            "n3", "run", "--name", "bare", "--node", node, "-e", "B=flag", *SMALL, "bare:1", *words
        )
        assert (done.returncode, done.stdout.decode()) == (5, f"1234 99 image flag /home/app in-srv {last}\n")
        assert (lab.vm("n1", "bare")["state"], lab.vm("n1", "bare")["exit_code"]) == ("exited", 5)
        assert lab.ign("n1", "logs", "bare") == done.stdout.decode()
        lab.ign("n2", "rm", "bare")


def test_a_vm_is_followed_stopped_and_removed_from_other_nodes(lab):
    before = holdings(lab, "n3")
    script = "trap 'echo bye; exit 3' TERM; nproc; httpd -h /etc; while :; do sleep 0.1; done"
    lab.ign(
        "n1",
        "run",
        "-d",
        "--name",
        "solo",
        "--node",
        "n3",
        "--vcpu",
        2,
        "-p",
        "81:80",
        *SMALL,
        IMAGE,
        "sh",
        "-c",
        script,
    )
    with lab.background("n2", "logs", "-f", "solo") as follower:
        assert follower.stdout.readline() == b"2\n"
        assert "404" in eventually(lambda: http_get(lab, "switch", lab.address("n1"), 81))
        assert "stop it first" in lab.refusal("n1", "rm", "solo")
        assert lab.ign("n1", "stop", "solo") == "solo\n"
        assert follower.communicate(timeout=60) == (b"bye\n", b"")
    assert lab.vm("n2", "solo")["exit_code"] == 3
    assert "solo" not in lab.ign("n1", "ps")
    assert "exited (3)" in lab.ign("n1", "ps", "-a")
    lab.ign("n2", "rm", "solo")
    assert holdings(lab, "n3") == before


def test_a_workload_that_ignores_the_stop_signal_is_killed(lab):
    lab.ign(
        "n1", "run", "-d", "--name", "deaf", *SMALL, IMAGE, "sh", "-c", "trap '' TERM; echo set; sleep 1000"
    )
    eventually(lambda: lab.ign("n1", "logs", "deaf"))
    with lab.background("n2", "stop", "-t", "3600", "deaf") as patient:
        eventually(lambda: lab.vm("n1", "deaf")["state"] == "stopping")
        lab.ign("n1", "stop", "-t", 1, "deaf")
        assert patient.wait(60) == 0
    assert lab.vm("n1", "deaf")["exit_code"] == 137
    lab.ign("n1", "rm", "deaf")


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (("run", "nope"), "no such image: 'nope'"),
        (("service", "create", "--name", "x", "nope"), "no such image: 'nope'"),
        (("run", "--node", "n9", IMAGE), "no such node: 'n9'"),
        (("migrate", "web.1", "--to", "n9"), "no such node: 'n9'"),
        (("migrate", "vm", "ghost", "--to", "n1"), "no such VM: 'ghost'"),
        (("logs", "ghost"), "no such VM"),
        (("exec", "ghost", "true"), "no such VM"),
        (("stop", "ghost"), "no such VM"),
        (("service", "scale", "web=2", "ghost=1"), "no such service: 'ghost'"),
        (("run", "--name", "WEB", IMAGE), "is taken by a service"),
        (("service", "create", "--name", "web", IMAGE), "is taken by a service"),
        (("run", "--name", "a;b", IMAGE), "invalid VM name"),
        (("run", "-p", "8080:80", IMAGE), "port 8080 is already published by web"),
        (("run", "-p", "7377:80", IMAGE), "where nodes join"),
        (("run", "-p", "70000:80", IMAGE), "from 1 to 65535"),
        (("run", "--memory", "10t", IMAGE), "3 nodes lack memory"),
        (("run", "--vcpu", "255", IMAGE), "3 nodes have too few CPUs"),
        (("service", "create", "--memory", "10t", IMAGE), "too large for every node"),
        (("run", *SMALL, IMAGE, "no-such-program"), "not found"),
        (("swarm", "init"), "already part of a swarm"),
        (("load", "-i", "/no/such/file"), "cannot read"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(lab, words, complaint):
    def everything():
        listings = [lab.get("n1", path) for path in ("/vms?all=1", "/services", "/images")]
        return listings, [holdings(lab, node) for node in lab.nodes]

    before = everything()
    assert complaint in lab.refusal("n2", *words)
    assert everything() == before


def test_a_truncated_archive_leaves_nothing(lab):
    store = lab.home("n2") / "data" / "images"
    before = sorted(store.rglob("*"))
    archive = oci_archive(SampleImage([[file("big", os.urandom(4 << 20))]], names=["cut:1"]))
    assert re.search("truncated|cut short", lab.refusal("n2", "load", stdin=archive[: len(archive) // 2]))
    assert "tar" in lab.refusal("n2", "load", stdin=os.urandom(20 << 20))
    assert sorted(store.rglob("*")) == before


def test_a_peers_damaged_image_is_never_used(lab):
    busybox = file("bin/true", Path("/bin/busybox").read_bytes(), mode=0o755)
    archive = oci_archive(SampleImage([[busybox]], names=["fragile:1"], run={"Cmd": ["/bin/true"]}))
    blobs = lab.home("n1") / "data" / "images" / "sha256"
    known = set(blobs.iterdir())
    lab.ign("n1", "load", stdin=archive)
    (rootfs,) = (path for path in set(blobs.iterdir()) - known if path.read_bytes().startswith(b"hsqs"))
    (layer,) = (path for path in set(blobs.iterdir()) - known if path.read_bytes().startswith(b"\x1f\x8b"))
    for path in (rootfs, layer):  # with its layer intact, the image would be converted again
        path.write_bytes(path.read_bytes()[:-1] + b"\x55")
    assert "intact copy of the image" in lab.refusal("n2", "run", "--node", "n2", *SMALL, "fragile:1")
    assert not (lab.home("n2") / "data" / "images" / "sha256" / rootfs.name).exists()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_restarted_agent_adopts_its_vms(lab, how):
    vm = replicas(lab)[0]
    node, other = vm["node"], lab.others(vm["node"])[0]

    def requests_logged():
        return lab.attempt(other, "logs", vm["id"]).stderr.count(b"response:")

    logged = requests_logged()
    processes, boot_id = qemus(lab, node), lab.shell(other, vm["id"], "cat /proc/sys/kernel/random/boot_id")
    with lab.background(other, "exec", "-i", vm["id"], "cat") as cat:
        cat.stdin.write(b"before\n")
        cat.stdin.flush()
        assert cat.stdout.readline() == b"before\n"
        agent = lab.agent(node)
        agent.send_signal(how)
        eventually(lambda: not agent.is_running())
        assert "no agent is running" in lab.refusal(node, "ps")
        assert Path(lab.nodes[node]["socket"]).exists() == (how == signal.SIGKILL)
        assert http_get(lab, other, vm["ip"], 80) == greeting(vm)
        lab.control("start", node)
        assert cat.communicate(b"after\n", timeout=60) == (b"after\n", b"")
    lab.await_health()
    assert qemus(lab, node) == processes
    assert lab.shell(node, vm["name"], "cat /proc/sys/kernel/random/boot_id") == boot_id
    eventually(lambda: requests_logged() == logged + 1)


def test_a_command_repeated_under_one_request_id_happens_once(lab):
    words = ("--request-id", "twice", "service", "create", "--replicas", 0, IMAGE)
    (service_id,) = {lab.ign(node, *words).strip() for node in ("n1", "n2")}
    assert len(lab.get("n3", "/services")) == 2
    lab.ign("n1", "service", "rm", service_id)


@pytest.mark.long
def test_an_exec_waits_for_a_reader_that_stalls(lab):
    node = lab.others(lab.vm("n1", "web.1")["node"])[0]
    with lab.background(node, "exec", "web.1", "head", "-c", "30000000", "/dev/zero") as stalled:
        time.sleep(80)  # the fault itself: longer than TCP's patience and the guest's together
        assert (len(stalled.communicate(timeout=120)[0]), stalled.returncode) == (30_000_000, 0)


@pytest.mark.long
def test_a_vm_whose_qemu_is_frozen_while_the_agent_starts_is_kept(lab):
    vm = lab.vm("n1", "web.1")
    (pid,) = qemus(lab, vm["node"], vm["id"])
    lab.stop_agent(vm["node"])
    os.kill(pid, signal.SIGSTOP)
    lab.control("start", vm["node"])
    eventually(lambda: "lost touch with web.1" in lab.logs()[vm["node"]])
    os.kill(pid, signal.SIGCONT)
    assert eventually(lambda: lab.shell("n1", vm["id"], "echo alive")) == "alive"


def test_doctor_reports_each_part(lab):
    checks = {check["name"]: check for check in lab.json("n1", "doctor")}
    assert {"agent", "accelerator", "wireguard", "qemu", "kernel"} <= checks.keys()
    assert all(
        check["status"] == "ok" or (check["status"] == "warning" and check["remedy"])
        for check in checks.values()
    )


def test_the_api_socket_and_the_keys_are_private(lab):
    assert stat.S_IMODE(Path(lab.nodes["n1"]["socket"]).stat().st_mode) == 0o660
    assert stat.S_IMODE((lab.home("n1") / "data").stat().st_mode) == 0o700
    assert lab.request("n1", "POST", "/vms", {"image": IMAGE, "colour": 1}).status == 400
    assert lab.request("n1", "GET", "/nothing").body["code"] == "not_found"


def test_a_service_scales_replaces_and_is_removed(lab):
    first = lab.vm("n1", "web.1")
    lab.ign("n3", "rm", "-f", "web.1")
    lab.ign("n3", "service", "scale", "web=2")
    vms = replicas(lab)
    assert [vm["name"] for vm in vms] == ["web.1", "web.2"]
    assert vms[0]["id"] != first["id"]
    assert lab.ign("n1", "service", "rm", "web") == "web\n"
    eventually(lambda: lab.get("n1", "/vms?all=1") == [])
    for node in lab.nodes:
        eventually(lambda n=node: not any(holdings(lab, n).values()))
        assert "8080" not in run_on(lab, node, "nft", "list", "ruleset")
