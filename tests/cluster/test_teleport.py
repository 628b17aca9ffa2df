"""Moving a running VM, as its clients and its owner see it."""

import json
import os
import signal
import socket
import time

import pytest

from tests.harness.hooked import HOOKS, Hold
from tests.harness.lab import running_lab
from tests.harness.machines import NOTHING, holdings, qemus, socket_on, try_connect_from
from tests.harness.waiting import eventually
from tests.harness.workloads import ECHO_PORT, ECHO_SERVER, start_vm

COUNTER = "while :; do echo $((n += 1)); sleep 0.02; done"
BOOT_ID = "cat /proc/sys/kernel/random/boot_id"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("teleport"), environment=HOOKS) as lab:
        lab.load_sample_image()
        start_vm(lab, "n1", "db", f"{ECHO_SERVER} & {COUNTER}", "-p", f"7000:{ECHO_PORT}")
        yield lab


def route(lab, name="db"):
    """The VM's node, and the other two."""
    source = lab.vm("n1", name)["node"]
    return source, *lab.others(source)


def echoes(connection, text=b"ping"):
    connection.sendall(text)
    return connection.recv(len(text), socket.MSG_WAITALL) == text


def dial(lab, node, address, port):
    def working_connection():
        connection = try_connect_from(lab, node, address, port)
        return connection and echoes(connection) and connection

    return eventually(working_connection)


def latest_move(lab):
    return lab.get("n1", "/moves")[0]


def test_everything_carries_on_across_a_move(lab):
    source, destination, third = route(lab)
    vm, boot_id = lab.vm(third, "db"), lab.shell(third, "db", BOOT_ID)
    checksum = lab.shell(third, "db", "head -c 8000000 /dev/urandom > /file; md5sum /file")
    connections = [dial(lab, node, vm["ip"], ECHO_PORT) for node in lab.nodes]
    connections += [dial(lab, "switch", lab.address(node), 7000) for node in lab.nodes]
    with (
        lab.background(source, "logs", "-f", "db") as follower,
        lab.background(third, "exec", "-i", "db", "sh", "-c", "cat; exit 9") as cat,
    ):
        cat.stdin.write(b"before\n")
        cat.stdin.flush()
        assert (cat.stdout.readline(), follower.stdout.readline()) == (b"before\n", b"1\n")

        moved = lab.json(third, "migrate", "vm", "db", "--to", destination)
        assert moved["rounds"] >= 1
        assert 8_000_000 < moved["bytes"] < 200 << 20, "the disk has 10 GiB, and few are written"
        assert 0 < moved["downtime_ms"] < moved["total_ms"]

        assert all(map(echoes, connections))
        assert cat.communicate(b"after\n", timeout=60) == (b"after\n", b"")
        assert cat.returncode == 9
        lines = lab.ign(third, "logs", "db").split()
        assert lines == [str(number) for number in range(1, len(lines) + 1)]
        assert all(follower.stdout.readline() == b"%d\n" % number for number in range(2, len(lines) + 20))
    for connection in connections:
        connection.close()
    assert lab.vm(source, "db") == {**vm, "node": destination}
    assert lab.shell(source, "db", BOOT_ID) == boot_id
    assert lab.shell(source, "db", "sync; echo 3 > /proc/sys/vm/drop_caches; md5sum /file") == checksum
    assert (lab.home(destination) / "data/vms" / vm["id"] / "disk.raw").stat().st_blocks * 512 < 100 << 20
    eventually(lambda: holdings(lab, source) == NOTHING)
    assert lab.json(source, "migrate", "ls")[0] == moved


def test_the_scheduler_chooses_and_progress_shows_the_rounds(lab):
    source, *_ = route(lab)
    done = lab.attempt("n1", "migrate", "db", "--max-downtime", "20ms")
    assert all(word in done.stderr.decode() for word in ("round 1", "dirty pages", "/s", "expected pause"))
    assert done.stdout.decode().startswith(f"Moved db from {source} to ")
    assert "already on" in lab.refusal("n1", "migrate", "db", "--to", route(lab)[0])


def test_packets_that_fall_into_the_pause_arrive_and_the_clock_is_right(lab):
    _, destination, third = route(lab)
    address = lab.vm(third, "db")["ip"]
    with (
        socket_on(lab, third, socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP) as pings,
        Hold(lab, "paused") as hold,
    ):
        pings.settimeout(60)
        lab.ign(third, "migrate", "db", "--to", destination, "--detach")
        hold.await_arrival()
        time.sleep(2)  # the fault itself: a pause long enough to show on the guest's clock
        pings.sendto(b"\x08\x00\xf7\xfe\x00\x00\x00\x01", (address, 0))
        hold.release()
        assert pings.recv(100)[20:] == b"\x00\x00\xff\xfe\x00\x00\x00\x01"
    eventually(lambda: latest_move(lab)["state"] == "done")
    before = int(time.time())
    assert before <= int(lab.shell(third, "db", "date +%s")) <= time.time()


def test_a_connection_opened_through_nat_is_reset_and_never_left_hanging(lab):
    _, destination, third = route(lab)
    with socket_on(lab, "switch") as server:
        server.settimeout(60)
        server.bind(("192.168.77.254", 9000))
        server.listen()
        with (
            lab.background(third, "exec", "-i", "db", "nc", "192.168.77.254", "9000") as client,
            server.accept()[0] as outside,
        ):
            lab.ign(third, "migrate", "db", "--to", destination)
            # Neither end sends anything, so neither would find out by itself.
            client.wait(timeout=60)
            outside.settimeout(60)
            with pytest.raises(ConnectionResetError):
                outside.recv(1)


def await_unharmed(lab, source, state):
    eventually(lambda: latest_move(lab)["state"] == state)
    assert lab.shell(source, "db", "echo alive") == "alive"
    assert (lab.vm(source, "db")["node"], lab.vm(source, "db")["moving_to"]) == (source, None)
    eventually(lambda: [holdings(lab, node) for node in lab.others(source)] == [NOTHING] * 2)


def test_a_move_is_given_up_after_its_timeout(lab):
    source, destination, third = route(lab)
    done = lab.attempt(third, "migrate", "db", "--to", destination, "--bandwidth", "1m", "--timeout", "2s")
    assert (done.returncode, b"did not finish within 2 s" in done.stderr) == (1, True)
    await_unharmed(lab, source, "failed")
    assert "did not finish" in latest_move(lab)["reason"]


def test_ctrl_c_and_cancel_abort_and_a_second_move_is_refused(lab):
    source, destination, third = route(lab)
    slowly = ("migrate", "db", "--to", destination, "--bandwidth", "4m")
    with lab.background(third, *slowly) as migrating:
        assert any(line.startswith(b"disk") for line in migrating.stderr)
        assert "already moving" in lab.refusal(third, "migrate", "db", "--to", third)
        migrating.send_signal(signal.SIGINT)
        assert migrating.wait(60) == 130
    await_unharmed(lab, source, "cancelled")

    with Hold(lab, "ready") as hold:
        move_id = lab.ign(third, *slowly[:-2], "--detach").strip()
        hold.await_arrival()
        lab.ign(destination, "migrate", "cancel", move_id)
    await_unharmed(lab, source, "cancelled")
    assert "is not moving" in lab.refusal(third, "migrate", "cancel", "db")

    with Hold(lab, "committed") as hold:
        lab.ign(third, *slowly[:-2], "--detach")
        hold.await_arrival()
        assert "too late" in lab.refusal(third, "migrate", "cancel", "db")
    await_unharmed(lab, destination, "done")


@pytest.mark.parametrize(
    ("phase", "outcome"),
    [("paused", "cancelled"), pytest.param("committed", "done", marks=pytest.mark.long)],
)
def test_stop_during_a_move_stops_the_vm_gracefully(lab, phase, outcome):
    source, destination, third = route(lab)
    start_vm(lab, source, "brief", "trap 'exit 5' TERM; echo up; while :; do sleep 0.1; done")
    eventually(lambda: lab.ign(third, "logs", "brief"))
    with Hold(lab, phase) as hold:
        lab.ign(third, "migrate", "brief", "--to", destination, "--detach")
        hold.await_arrival()
        with lab.background(third, "stop", "brief") as stopping:
            eventually(lambda: lab.vm(third, "brief")["state"] != "running")
            hold.release()
            assert stopping.wait(60) == 0
    assert (lab.vm(third, "brief")["exit_code"], latest_move(lab)["state"]) == (5, outcome)
    lab.ign(third, "rm", "brief")


@pytest.mark.long
def test_a_guest_that_outruns_the_link_is_throttled_until_it_converges(lab):
    source, destination, third = route(lab)
    dirtying = (
        "head -c 4000000 /dev/urandom > /dev/shm/a; head -c 4000000 /dev/urandom > /dev/shm/b; "
        "echo go; until [ -e /enough ]; do "
        "for f in a b; do dd if=/dev/shm/$f of=/dev/shm/c bs=1M conv=notrunc; done; done"
    )
    with lab.background(third, "exec", "db", "sh", "-c", f"({dirtying}) 2>/dev/null") as load:
        assert load.stdout.readline() == b"go\n"
        done = lab.attempt(
            third, "migrate", "db", "--to", destination, "--bandwidth", "20m", "--max-downtime", "100ms"
        )
    assert (done.returncode, b"guest slowed by" in done.stderr) == (0, True), done.stderr
    lab.shell(third, "db", "touch /enough")
    eventually(lambda: holdings(lab, source) == NOTHING)


@pytest.mark.long
def test_a_destination_that_freezes_in_the_pause_is_given_up_and_the_clock_set_right(lab):
    source, destination, third = route(lab)
    with Hold(lab, "paused") as hold:
        lab.ign(third, "migrate", "db", "--to", destination, "--detach")
        hold.await_arrival()
        os.kill(*qemus(lab, destination), signal.SIGSTOP)
    await_unharmed(lab, source, "failed")
    before = int(time.time())
    assert before <= int(lab.shell(third, "db", "date +%s")) <= time.time()


def test_rm_during_a_move_leaves_nothing_on_either_node(lab):
    _, destination, third = route(lab)
    with Hold(lab, "ready") as hold, lab.background(third, "migrate", "db", "--to", destination) as migrating:
        hold.await_arrival()
        assert qemus(lab, destination)
        with lab.background(third, "rm", "-f", "db") as removing:
            assert b"the VM was removed" in migrating.communicate(timeout=60)[1]
            hold.release()
            assert removing.wait(60) == 0
    eventually(lambda: [holdings(lab, node) for node in lab.nodes] == [NOTHING] * 3)


@pytest.mark.long
def test_mixed_cpus_refuse_an_old_vm_and_give_new_ones_a_common_model(lab):
    start_vm(lab, "n1", "old", "sleep 1000")
    with (lab.home("n2") / "ignited.toml").open("a") as config:
        config.write('[vm]\nhidden_cpu_features = ["avx2"]\n')
    lab.stop_agent("n2")
    lab.control("start", "n2")
    eventually(
        lambda: json.loads(lab.ign("n3", "node", "inspect", "n1"))[0]["guest_cpu"]["withheld"] == ["avx2"]
    )
    lab.await_health()
    assert "CPU feature avx2, which n2 lacks; recreate the VM" in lab.refusal(
        "n1", "migrate", "old", "--to", "n2"
    )
    assert holdings(lab, "n2") == NOTHING

    start_vm(lab, "n1", "new", "sleep 1000")
    flags = {name: lab.shell("n1", name, "grep flags /proc/cpuinfo").split() for name in ("old", "new")}
    assert ("avx2" in flags["old"], "avx2" in flags["new"], "avx" in flags["new"]) == (True, False, True)
    lab.ign("n1", "migrate", "new", "--to", "n2")
    assert lab.shell("n1", "new", "grep flags /proc/cpuinfo").split() == flags["new"]
