"""Whatever strikes a snapshot or a restore, the VM runs on and its history is whole."""

import contextlib
import hashlib
import os
import subprocess

import cbor2
import pytest

from agent.snapshots.archive import MAGIC
from tests.harness.hooked import HOOKS
from tests.harness.lab import running_lab
from tests.harness.snapshots import await_counting, history, start_counter, stored_files, token
from tests.harness.waiting import eventually

pytestmark = pytest.mark.long

LIVE = ("DiskMirror.copy_into", "DiskMirror.finish", "Shelf.commit")
HALTED = ("Machine.halt", "Shelf.commit")
RESTORING = ("Restorer._put_disks", "Resources.launch_unwired", "Machine.load", "Guest.renew")
TRAVEL = "time-travel", "db", "--to", "snap:1"


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("faults"), "--nodes", "1", environment=HOOKS) as lab:
        lab.load_sample_image()
        yield lab


@pytest.fixture
def lab(shared_lab):
    """Has `db`, which says "new" in memory and on disk, and "old" in snap:1."""
    lab = shared_lab
    start_counter(lab, "n1", "db")
    write(lab, "old")
    lab.ign("n1", "snapshot", "db")
    write(lab, "new")
    yield lab
    for vm in lab.get("n1", "/vms?all=1"):
        lab.request("n1", "DELETE", f"/vms/{vm['id']}?force=1")
    for snapshot in lab.get("n1", "/snapshots"):
        lab.request("n1", "DELETE", f"/snapshots/{snapshot['id']}")
    eventually(lambda: not stored_files(lab, "n1"))


def write(lab, text):
    lab.shell("n1", "db", f"echo {text} > /file; echo {text} > /dev/shm/note")


def says(lab, vm="db"):
    on_disk, in_memory = eventually(lambda: lab.shell("n1", vm, "cat /file /dev/shm/note")).split()
    assert on_disk == in_memory
    return on_disk


def restart_agent(lab):
    lab.stop_agent("n1")
    lab.control("start", "n1")


def strike(lab, blow, step, *command):
    order = lab.home("n1") / "strike"
    order.write_text(f"{blow} {step}")
    complaint = lab.refusal("n1", *command)
    assert not order.exists(), complaint
    if blow == "kill":
        lab.control("start", "n1")
    return complaint


def test_an_agent_that_dies_while_saving_leaves_the_vm_running(lab):
    for step in LIVE:
        strike(lab, "kill", step, "snapshot", "db")
        assert says(lab) == "new"
        lab.ign("n1", "snapshot", "db")
    for step in HALTED:
        strike(lab, "kill", step, "hibernate", "db")
        assert says(lab) == "new"
    await_counting(lab, "n1", "db")
    for snapshot in history(lab, "n1", "db")[::-1]:
        lab.ign("n1", "time-travel", "db", "--to", snapshot["id"])
        assert says(lab) == ("old" if snapshot["number"] == 1 else "new")


def test_the_next_agent_finishes_a_restore(lab):
    for step in ("Resources.power_off", *RESTORING, "Resources.finish_restore"):
        strike(lab, "kill", step, *TRAVEL)
        assert says(lab) == "old", step
        write(lab, "new")
    await_counting(lab, "n1", "db")


def test_a_failure_at_any_step_leaves_the_vm_as_it_was(lab):
    for step in LIVE:
        assert "No space" in strike(lab, "fail", step, "snapshot", "db")
    for step in (*HALTED, *RESTORING):
        assert "stays as it was" in strike(lab, "fail", step, *TRAVEL)
        assert says(lab) == "new", step
    lab.ign("n1", "hibernate", "db")
    assert "stays hibernated" in strike(lab, "fail", "Machine.load", "resume", "db")
    strike(lab, "fail", "Machine.load", *TRAVEL)
    assert lab.vm("n1", "db")["state"] == "hibernated"
    lab.ign("n1", "resume", "db")
    assert says(lab) == "new"
    strike(lab, "fail", "Machine.load", "branch", "db", "snap:1", "--name", "fork")
    assert [vm["name"] for vm in lab.get("n1", "/vms?all=1")] == ["db"]
    await_counting(lab, "n1", "db")


def test_a_disk_that_really_fills_up(lab):
    start_counter(lab, "n1", "other")
    secret, family = (
        token(lab, "n1", "other"),
        lab.home("n1") / "data/snapshots" / lab.vm("n1", "other")["id"],
    )
    family.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", family], check=True)
    try:
        restart_agent(lab)  # its namespace has only the mounts that were there when it started
        for size in ("64k", "16m"):  # first the disk's copy does not fit, and then the memory
            subprocess.run(["mount", "-o", f"remount,size={size}", family], check=True)
            for command in ("snapshot", "hibernate"):
                complaint = lab.refusal("n1", command, "other")
                assert "is full" in complaint or "No space" in complaint
                assert token(lab, "n1", "other") == secret
        assert history(lab, "n1", "other") == []
    finally:
        subprocess.run(["umount", "--lazy", family], check=True)
        restart_agent(lab)
    await_counting(lab, "n1", "other")


@contextlib.contextmanager
def flipped(path, place):
    def flip():
        with path.open("r+b") as file:
            os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, place)[0] ^ 4]), place)

    flip()
    yield
    flip()


def test_a_flipped_bit_is_caught_and_never_overridden(lab):
    lab.ign("n1", "snapshot", "rm", "db", "snap:1")
    eventually(lambda: not stored_files(lab, "n1"))
    lab.ign("n1", "hibernate", "db")  # in one round, so its pack has no chunk that is unused
    lab.ign("n1", "resume", "db")
    write(lab, "newer")
    travel = "time-travel", "db", "--to", "snap:2"
    files = {path.suffix: path for path in stored_files(lab, "n1")}
    pack, size = files[".pack1"], files[".pack1"].stat().st_size
    for path, place in ((files[".manifest"], 50), (pack, size // 2), (pack, size - 20), (pack, size - 1)):
        with flipped(path, place):
            assert "damaged" in lab.refusal("n1", *travel)
            done = lab.attempt("n1", "restore", "db@snap:2", "--allow-incompatible")
            assert done.returncode
            assert b"damaged" in done.stderr
    assert (says(lab), len(history(lab, "n1", "db"))) == ("newer", 1)
    lab.ign("n1", *travel)
    assert says(lab) == "new"


def with_manifest(archive, change):
    start = len(MAGIC) + 4
    end = start + int.from_bytes(archive[len(MAGIC) : start])
    change(manifest := cbor2.loads(archive[start:end]))
    encoded = cbor2.dumps(manifest, canonical=True)
    content = MAGIC + len(encoded).to_bytes(4) + encoded + archive[end:-32]
    return content + hashlib.sha256(content).digest()


def test_the_gate_names_the_first_mismatch(lab):
    archive = lab.attempt("n1", "export", "db", "snap:1").stdout

    def taken_elsewhere(format=1, host_kernel="2.6", **platform):
        def change(manifest):
            manifest.update(format=format, host_kernel=host_kernel, added_later=1)
            manifest["platform"].update(platform)

        return lab.ign("n1", "import", stdin=with_manifest(archive, change)).strip()

    cpu = {"host_cpu": "Z80"}
    assert "format version 2" in lab.refusal("n1", "restore", taken_elsewhere(2, vmm_version="1.0", **cpu))
    assert "QEMU 1.0" in lab.refusal("n1", "restore", taken_elsewhere(vmm_version="1.0", **cpu))
    alien = taken_elsewhere(**cpu)
    assert "Z80" in lab.refusal("n1", "restore", alien)
    forced = lab.attempt("n1", "restore", alien, "--name", "forced", "--allow-incompatible")
    assert b"WARNING" in forced.stderr
    assert says(lab, "forced") == "old"
    lab.ign("n1", "restore", alien, "--name", "cold", "--disk-only")
    assert lab.shell("n1", "cold", "cat /file; ls /dev/shm/note 2>/dev/null; true") == "old"
    lab.ign("n1", "restore", taken_elsewhere(), "--name", "other-kernel")

    def greedy(manifest):
        manifest["spec"]["mounts"] = [{"type": "bind", "source": str(lab.directory), "target": "/host"}]

    assert "do not fit" in lab.refusal("n1", "import", stdin=with_manifest(archive, greedy))
