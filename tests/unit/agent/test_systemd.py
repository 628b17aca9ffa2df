import os
import socket
import subprocess
import sys

import pytest

from agent.systemd import notify_started


@pytest.mark.parametrize("abstract", [False, True])
def test_the_manager_is_told_and_child_processes_do_not_inherit_its_address(abstract, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    address = f"@ignite-test-{os.getpid()}" if abstract else "notify"
    monkeypatch.setenv("NOTIFY_SOCKET", address)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address.replace("@", "\0"))
        notify_started()
        assert manager.recv(100, socket.MSG_DONTWAIT) == b"READY=1"
    assert "NOTIFY_SOCKET" not in os.environ


def test_a_manager_that_is_gone_does_not_stop_the_agent(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "gone"))
    notify_started()
    assert "cannot tell systemd" in caplog.text


@pytest.mark.parametrize(("key", "status"), [("data_dir", 0), ("data_dri", 1)])
def test_validate_judges_the_configuration_and_starts_nothing(key, status, tmp_path):
    config = tmp_path / "ignited.toml"
    config.write_text(f'{key} = "{tmp_path}/data"')
    command = [sys.executable, "-m", "agent", "--validate", "--config", config]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "unknown key" in done.stderr) == (status, bool(status))
    assert not (tmp_path / "data").exists()
