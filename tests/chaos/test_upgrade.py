"""A swarm that the first release made, upgraded node by node while its VMs run."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.harness.lab import IMAGE, SMALL, Lab, running_lab
from tests.harness.machines import connect_from, http_get, qemus
from tests.harness.waiting import eventually
from tests.harness.workloads import ECHO_PORT, ECHO_SERVER, VERIFIER, await_verification, start_vm

FIRST_RELEASE = "063d9e3"


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    tree = tmp_path_factory.mktemp("release")
    archive = subprocess.run(
        ["git", "archive", FIRST_RELEASE], cwd=Path(__file__).parents[2], capture_output=True
    )
    assert archive.returncode == 0, "this test needs the repository's whole history"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tree)
    subprocess.run([sys.executable, "hatch_build.py"], cwd=tree, check=True, timeout=240)
    return {"PYTHONPATH": str(tree)}


@pytest.mark.long
def test_vms_and_their_connections_outlast_an_upgrade_and_new_features_wait_for_the_last_node(
    first_release, tmp_path
):
    with running_lab(tmp_path, environment=first_release) as old:
        new = Lab(old.directory)
        new.refresh()
        old.load_sample_image()
        old.ign("n1", "service", "create", "--name", "web", "--replicas", 2, "-p", "8080:80", *SMALL, IMAGE)
        start_vm(old, "n1", "pet", f"{ECHO_SERVER} & {VERIFIER}", "-p", f"7000:{ECHO_PORT}")
        start_vm(old, "n2", "done", "echo kept > /note; echo bye")
        before = {
            node: eventually(lambda node=node: old.vm(node, "done")["finished"]) and qemus(old, node)
            for node in old.nodes
        }
        eventually(lambda: "7" in old.shell("n1", "pet", "netstat -ltn"))

        def upgrade(node):
            old.stop_agent(node)
            new.control("start", node)
            new.await_health()
            connection.sendall(node.encode())
            assert connection.recv(99) == node.encode()

        with connect_from(old, "switch", old.address("n2"), 7000) as connection:
            upgrade("n1")
            upgrade("n2")
            assert {node: qemus(new, node) for node in new.nodes} == before
            assert "node n3 runs an older release" in new.refusal("n1", "network", "create", "back")
            new.ign("n1", "migrate", "pet", "--to", "n3")
            old.ign("n3", "migrate", "pet", "--to", "n2")
            assert new.ign("n1", "run", "--node", "n3", *SMALL, IMAGE, "echo", "old") == "old\n"
            assert old.ign("n3", "run", "--node", "n1", *SMALL, IMAGE, "echo", "new") == "new\n"
            upgrade("n3")

        eventually(lambda: new.attempt("n3", "secret", "create", "key", "-", stdin=b"s").returncode == 0)
        address = eventually(lambda: new.get("n3", "/services/web")["virtual_addresses"])["default"]
        eventually(lambda: address in new.shell("n3", "pet", "nslookup web || true"))
        assert new.shell("n3", "pet", "wget -qO- web").startswith("Hello")
        assert "restart the VM" in new.refusal("n1", "pause", "pet")
        new.ign("n1", "migrate", "pet", "--to", "n1")
        await_verification(new, "n1", "pet")
        new.ign("n3", "service", "update", "--secret-add", "key", "--update-monitor", "0s", "web")
        assert [new.shell("n1", f"web.{slot}", "cat /run/secrets/key") for slot in (1, 2)] == ["s", "s"]
        assert all(http_get(new, "switch", new.address(node), 8080) for node in new.nodes)
        new.ign("n1", "cp", "done:/note", tmp_path / "note")
        new.ign("n1", "start", "-a", "done")
        assert ((tmp_path / "note").read_text(), new.ign("n1", "logs", "done")) == ("kept\n", "bye\nbye\n")
        assert [vm["name"] for vm in old.json("n1", "ps")] == ["pet", "web.1", "web.2"]
        new.ign("n1", "save", "-o", tmp_path / "saved.tar", IMAGE)
        old.environment = new.environment
