"""The time machine as users drive it. Most commands go to a node that does not have the VM."""

import json
import subprocess
import time

import pytest

from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.snapshots import (
    COUNTER,
    await_counting,
    counts,
    history,
    qemu_runs,
    start_counter,
    stored_files,
    token,
)
from tests.harness.waiting import eventually
from tests.harness.workloads import VERIFIER, start_vm

BOTH = "cat /file /dev/shm/note"


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("snapshots"), "--nodes", "2") as lab:
        lab.load_sample_image()
        yield lab


@pytest.fixture
def lab(shared_lab):
    yield shared_lab
    for vm in shared_lab.get("n1", "/vms?all=1"):
        shared_lab.request("n1", "DELETE", f"/vms/{vm['id']}?force=1")
    for snapshot in shared_lab.get("n1", "/snapshots"):
        shared_lab.request("n1", "DELETE", f"/snapshots/{snapshot['id']}")


def write(lab, vm, text):
    lab.shell("n2", vm, f"echo {text} > /file; echo {text} > /dev/shm/note")


def read(lab, vm):
    return lab.shell("n2", vm, BOTH).split()


def fetch(lab, node, address):
    return lab.control(
        "exec", node, "--", "curl", "-sS", "--noproxy", "*", "-m", "20", f"{address}/token"
    ).strip()


def test_a_vm_goes_back_forks_and_hibernates(lab):
    vm = start_counter(lab, "n1", "db")
    write(lab, "db", "old")
    assert lab.ign("n2", "snapshot", "db", "--label", "first") == "snap:1\n"
    write(lab, "db", "new")

    assert "saved as snap:2" in lab.ign("n2", "time-travel", "db", "--to", "first")
    assert read(lab, "db") == ["old", "old"]
    lab.ign("n2", "branch", "db", "snap:2", "--name", "fork", "--node", "n2")
    assert read(lab, "fork") == ["new", "new"]

    lab.ign("n2", "hibernate", "db")
    assert not qemu_runs(lab, "n1", vm["id"])
    assert lab.members("n2")["n1"]["reserved_memory_mib"] == 0
    lab.ign("n2", "resume", "db")
    assert fetch(lab, "n2", vm["ip"]) == fetch(lab, "n1", lab.vm("n1", "fork")["ip"])
    lines = lab.ign("n2", "history", "db").splitlines()
    assert [line[:9].strip() for line in lines] == ["SNAPSHOT", "snap:1", "|- snap:2", "snap:3"]


@pytest.mark.long
def test_history_keeps_its_numbers_and_frees_only_what_nobody_needs(lab):
    vm = start_counter(lab, "n1", "db")
    lab.shell("n2", "db", "head -c 20000000 /dev/urandom > /big; mkdir /d; touch /d/x /same /mode")
    write(lab, "db", "one")
    first, idle = (lab.json("n2", "snapshot", "db") for _ in range(2))
    assert idle["size"] < first["size"] / 10
    lab.shell("n2", "db", "rm -r /big /d /bin/wc; touch '/a b'; chmod 600 /mode")
    write(lab, "db", "two")
    lab.ign("n2", "snapshot", "db")
    changes = ["A /a b", "D /big", "D /bin/wc", "D /d", "D /d/x", "C /file", "C /mode"]
    assert lab.ign("n2", "diff", "db", "snap:1", "snap:3").splitlines() == changes
    assert lab.json("n1", "diff", "db", "snap:1", "snap:2") == []

    lab.ign("n2", "snapshot", "rm", "db", "snap:1")
    assert [(each["number"], each["parent"]) for each in history(lab, "n2", "db")] == [
        (2, None),
        (3, idle["id"]),
    ]
    eventually(lambda: len([path for path in stored_files(lab, "n1") if path.suffix == ".manifest"]) == 2)
    trip = lab.json("n2", "time-travel", "db", "--to", "snap:2")
    assert (read(lab, "db"), trip["undo"]["number"]) == (["one", "one"], 4)
    await_counting(lab, "n2", "db")
    lab.ign("n2", "time-travel", "db", "--to", "snap:4")
    assert read(lab, "db") == ["two", "two"]
    assert "ign history" in lab.refusal("n2", "time-travel", "db", "--to", "snap:1")

    lab.ign("n2", "restore", idle["id"][:12], "--name", "fork")
    lab.ign("n2", "rm", "-f", "db")
    eventually(lambda: not stored_files(lab, "n1", vm["id"]) and not stored_files(lab, "n2"))
    lab.ign("n2", "restart", "-t", "0", "fork")
    assert lab.shell("n2", "fork", "cat /file; stat -c %s /big").split() == ["one", "20000000"]


@pytest.mark.long
def test_a_busy_vm_is_saved_at_one_instant(lab):
    start_vm(lab, "n1", "busy", VERIFIER)
    eventually(lambda: lab.ign("n1", "logs", "busy"))
    for _ in range(3):
        lab.ign("n2", "snapshot", "busy")
    for number in (2, 1, 3):
        lab.ign("n2", "time-travel", "busy", "--to", f"snap:{number}")
        before = lab.ign("n1", "logs", "busy").count("\n")
        eventually(lambda: lab.ign("n1", "logs", "busy").count("\n") >= before + 2)  # noqa: B023
    assert "CORRUPT" not in lab.ign("n1", "logs", "busy")


@pytest.mark.long
def test_a_branch_is_somebody_else(lab):
    start_counter(lab, "n1", "db", "--hostname", "original", "-p", "8080:80")
    facts = (
        "hostname; cat /etc/hostname /sys/class/net/eth0/address /proc/sys/kernel/random/boot_id; "
        "tail -1 /etc/hosts; head -c 16 /dev/urandom | md5sum; ip -o -4 address show eth0"
    )
    seen = [lab.shell("n2", "db", facts).splitlines()]
    lab.ign("n2", "snapshot", "db")
    for name in ("a", "b"):
        fork = lab.json("n2", "branch", "db", "snap:1", "--name", name)
        seen.append(lab.shell("n2", name, facts).splitlines())
        assert (fork["ports"], seen[-1][0]) == ([], fork["id"][:12])
        assert lab.shell("n2", "db", f"wget -qO- {name}/token") == token(lab, "n2", "db")
        await_counting(lab, "n2", name)
    assert all(len(set(values)) == 3 for values in zip(*seen, strict=True))
    lab.ign("n2", "migrate", "a")
    await_counting(lab, "n2", "a")


@pytest.mark.long
def test_hibernation_outlasts_a_reboot_and_a_drain(lab):
    vm = start_counter(lab, "n2", "db", "-v", "kept:/data")
    start_counter(lab, "n2", "idle")
    lab.shell("n1", "db", "echo data > /data/file")
    secret = token(lab, "n1", "db")
    lab.ign("n1", "snapshot", "idle")
    lab.ign("n1", "stop", "idle")
    lab.ign("n1", "hibernate", "db")
    assert "hibernated" in lab.refusal("n1", "exec", "db", "true")
    assert "ign resume db" in lab.refusal("n1", "cp", "db:/data/file", "-")
    assert "ign resume db" in lab.refusal("n1", "snapshot", "rm", "db@snap:1")
    assert "in use by db" in lab.refusal("n1", "run", "-v", "kept:/data", IMAGE)
    lab.control("kill", "n2")
    lab.control("start", "n2")
    lab.await_health()

    try:
        lab.ign("n1", "node", "drain", "n2")
        assert {each["node"] for each in lab.get("n1", "/snapshots")} == {"n1"}
        eventually(lambda: not stored_files(lab, "n2"))
    finally:
        lab.ign("n1", "node", "update", "--availability", "active", "n2")
    assert [lab.vm("n1", "db")[key] for key in ("state", "node", "ip")] == ["hibernated", "n1", vm["ip"]]
    lab.ign("n2", "start", "db")
    assert fetch(lab, "n2", vm["ip"]) == secret
    before, (clock, data) = time.time(), lab.shell("n1", "db", "date +%s; cat /data/file").split()
    assert before - 2 <= int(clock) <= time.time() + 1
    assert data == "data"
    await_counting(lab, "n1", "db")
    assert (numbers := counts(lab, "n1", "db")) == list(range(1, len(numbers) + 1))


@pytest.mark.long
def test_history_follows_a_teleport(lab):
    start_counter(lab, "n1", "db")
    write(lab, "db", "old")
    lab.ign("n1", "snapshot", "db")
    write(lab, "db", "new")
    lab.ign("n1", "migrate", "db", "--to", "n2")
    lab.ign("n1", "time-travel", "db", "--to", "snap:1")
    assert read(lab, "db") == ["old", "old"]
    eventually(lambda: {each["node"] for each in history(lab, "n1", "db")} == {"n2"})
    eventually(lambda: not stored_files(lab, "n1"))
    lab.ign("n1", "migrate", "db", "--to", "n1")
    assert read(lab, "db") == ["old", "old"]


@pytest.mark.long
def test_volumes_go_back_only_when_asked(lab):
    start_counter(lab, "n1", "db", "-v", "data:/data")
    first = token(lab, "n2", "db")
    lab.shell("n2", "db", "echo old | tee /file > /data/file")
    lab.ign("n2", "snapshot", "db")
    lab.shell("n2", "db", "echo new | tee /file > /data/file")

    def state(vm):
        return *lab.shell("n2", vm, "cat /file /data/file").split(), token(lab, "n2", vm) == first

    assert b"volumes stay" in lab.attempt("n2", "time-travel", "db", "--to", "snap:1").stderr
    assert state("db") == ("old", "new", False)
    lab.ign("n2", "time-travel", "db", "--to", "snap:1", "--volumes")
    assert state("db") == ("old", "old", True)
    lab.ign("n2", "branch", "db", "snap:2", "--name", "fork")
    assert state("fork") == ("new", "new", True)
    lab.shell("n2", "fork", "echo fork > /data/file")
    assert state("db") == ("old", "old", True)
    lab.ign("n2", "stop", "db", "fork")
    for disk in lab.home("n1").glob("data/volumes/*/disk.raw"):
        copy = lab.directory / "checked.raw"
        subprocess.run(["cp", "--sparse=always", disk, copy], check=True)
        subprocess.run(["e2fsck", "-p", "-E", "journal_only", copy], capture_output=True, check=False)
        assert subprocess.run(["e2fsck", "-fn", copy], capture_output=True, check=False).returncode == 0


@pytest.mark.long
def test_paused_stopped_and_sharing_vms(lab, tmp_path):
    start_counter(lab, "n1", "db")
    write(lab, "db", "old")
    lab.ign("n2", "pause", "db")
    lab.ign("n2", "snapshot", "db")
    lab.ign("n2", "hibernate", "db")
    assert lab.ign("n2", "snapshot", "db", "--label", "asleep") == "snap:2\n"
    lab.ign("n2", "resume", "db")
    assert lab.vm("n2", "db")["state"] == "paused"
    lab.ign("n2", "unpause", "db")
    write(lab, "db", "new")
    lab.ign("n2", "stop", "db")
    assert not lab.json("n2", "snapshot", "db")["memory"]
    lab.ign("n2", "time-travel", "db", "--to", "snap:1")
    assert read(lab, "db") == ["old", "old"]
    await_counting(lab, "n2", "db")
    assert lab.json("n2", "time-travel", "db", "--to", "snap:3")["rebooted"]
    assert lab.shell("n2", "db", "cat /file") == "new"
    lab.ign("n2", "hibernate", "db")
    lab.ign("n2", "stop", "db")
    assert lab.vm("n2", "db")["state"] == "exited"

    start_counter(lab, "n1", "sharer", "-v", f"{tmp_path}:/shared")
    write(lab, "sharer", "old")
    assert not lab.json("n2", "snapshot", "sharer")["memory"]
    write(lab, "sharer", "new")
    assert "ign pause" in lab.refusal("n2", "hibernate", "sharer")
    lab.ign("n2", "time-travel", "sharer", "--to", "snap:1")
    assert lab.shell("n2", "sharer", "cat /file") == "old"


@pytest.mark.long
def test_a_singleton_is_saved_on_schedule_and_keeps_its_slot(lab):
    schedule = "--snapshot-interval", "1s", "--snapshot-keep", "2"
    lab.ign(
        "n1",
        "service",
        "create",
        "--name",
        "one",
        "--singleton",
        *SMALL,
        *schedule,
        IMAGE,
        "sh",
        "-c",
        COUNTER,
    )
    try:
        vm, secret = lab.vm("n1", "one.1"), token(lab, "n1", "one.1")
        mine = lab.json("n2", "snapshot", "one.1", "--label", "mine")
        eventually(lambda: history(lab, "n1", "one.1")[-1]["number"] >= mine["number"] + 3)
        assert [each["cause"] for each in history(lab, "n1", "one.1")] == ["request", "schedule", "schedule"]
        lab.ign("n2", "hibernate", "one.1")
        lab.ign("n2", "time-travel", "one.1", "--to", "mine")
        assert (lab.vm("n1", "one.1")["id"], token(lab, "n1", "one.1")) == (vm["id"], secret)
    finally:
        lab.ign("n1", "service", "rm", "one")
    eventually(lambda: not lab.get("n1", "/vms?all=1"))
    assert {each["cause"] for each in lab.get("n1", "/snapshots")} == {"request", "time-travel"}
    lab.ign("n1", "restore", "mine", "--name", "heir", "--disk-only")
    assert token(lab, "n1", "heir") != secret


@pytest.mark.long
def test_a_snapshot_goes_to_another_swarm_with_its_secrets_sealed(lab, tmp_path):
    password = b"a password that is easy to find"
    lab.ign("n1", "secret", "create", "password", "-", stdin=password)
    lab.ign("n1", "config", "create", "site", "-", stdin=b"a site")
    start_counter(lab, "n1", "db", "--secret", "password", "--config", "site", "-v", "own:/data")
    lab.shell("n1", "db", "echo data > /data/file")
    secret, archive, key = token(lab, "n1", "db"), tmp_path / "archive", tmp_path / "key"
    first, second = (lab.json("n2", "snapshot", "db") for _ in range(2))
    assert second["size"] < first["size"] / 4
    assert "--key-file" in lab.refusal("n2", "export", "db", "snap:1", "-o", archive)
    lab.ign("n2", "export", "db", "snap:1", "-o", archive, "--key-file", key)
    for path in (archive, *stored_files(lab, "n1")):
        assert password not in path.read_bytes()

    with running_lab(tmp_path, "--nodes", "1") as other:
        content = archive.read_bytes()
        flipped = [bytearray(content) for _ in range(3)]
        for copy, place in zip(flipped, (100, len(content) // 2, len(content) - 100), strict=True):
            copy[place] ^= 1
        for bad in (b"", b"junk" * 99, content[: len(content) // 2], content[:-1], content + b"x", *flipped):
            other.refusal("n1", "import", "--key-file", key, stdin=bytes(bad))
        assert "--key-file" in other.refusal("n1", "import", archive)
        assert [other.get("n1", f"/{kind}") for kind in ("snapshots", "images", "secrets", "configs")] == [
            []
        ] * 4
        eventually(lambda: not [*stored_files(other, "n1"), *other.home("n1").glob("data/images/*/*")])

        assert other.ign("n1", "import", archive, "--key-file", key).strip() == first["id"]
        other.ign("n1", "restore", first["id"], "--name", "copy")
        assert token(other, "n1", "copy") == secret
        other.ign("n1", "restart", "-t", "0", "copy")
        files = other.shell("n1", "copy", "cat /run/secrets/password /site /data/file")
        assert files == f"{password.decode()}a sitedata"
        events = other.ign("n1", "events", "--since", "1h", "--until", "0s", "--json").splitlines()
        assert ("snapshot", "create") in {(each["type"], each["action"]) for each in map(json.loads, events)}
