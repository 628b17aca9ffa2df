"""The everyday commands for VMs, typed on one node for VMs that run on another."""

import signal
import subprocess
from pathlib import Path

import pytest

from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.waiting import eventually

RUN = ("run", "--node", "n2", *SMALL)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("everyday"), "--nodes", "2") as lab:
        lab.load_sample_image("n1")
        yield lab


@pytest.fixture(autouse=True)
def _no_vms_left(lab):
    yield
    if ids := lab.ign("n1", "ps", "-aq").split():
        lab.ign("n1", "rm", "-f", *ids)


def detached(lab, name, script, *flags):
    return lab.ign("n1", *RUN, "-d", "--name", name, *flags, IMAGE, "sh", "-c", script).strip()


def await_output(lab, name, expected):
    eventually(lambda: lab.ign("n1", "logs", name).split() == expected.split())


def test_run_rm_is_a_filter_in_a_pipe_and_leaves_nothing(lab):
    data = bytes(range(256)) * 64
    done = lab.attempt("n1", *RUN, "--rm", "-i", IMAGE, "sh", "-c", "cat; echo bad >&2; exit 7", stdin=data)
    assert (done.returncode, done.stdout, done.stderr) == (7, data, b"bad\n")
    assert lab.json("n1", "ps", "-a") == []


def test_the_flags_that_shape_the_process(lab, tmp_path):
    (tmp_path / "env").write_bytes("A=café\r\nB=file\r\n".encode("utf-16"))
    flags = f"--entrypoint sh -u 12:34 -w /tmp --hostname box --env-file {tmp_path}/env -e B=flag"
    script = "echo $(id -u):$(id -g) $PWD $(hostname) $A $B"
    assert lab.ign("n1", *RUN, *flags.split(), IMAGE, "-c", script) == "12:34 /tmp box café flag\n"


def test_a_command_that_does_not_exist_gives_127_and_no_vm(lab):
    assert lab.attempt("n1", *RUN, "--rm", IMAGE, "absent").returncode == 127
    assert lab.json("n1", "ps", "-a") == []


def test_start_runs_it_again_on_the_same_disk_and_shows_only_the_new_output(lab):
    script = "echo x >> /runs; wc -l < /runs; exit 3"
    outcomes = [
        lab.attempt("n1", *RUN, "--name", "job", IMAGE, "sh", "-c", script),
        lab.attempt("n1", "start", "-a", "job"),
    ]
    assert [(done.returncode, done.stdout) for done in outcomes] == [(3, b"1\n"), (3, b"2\n")]
    assert lab.ign("n1", "wait", "job") == "3\n"


def test_signals_pausing_and_restarting_by_the_start_of_an_id(lab):
    script = "trap 'echo hup' HUP; trap 'echo bye; exit' USR1; echo up; while :; do sleep 0.1; done"
    prefix = detached(lab, "app", script, "--stop-signal", "USR1")[:6]
    await_output(lab, prefix, "up")
    assert lab.ign("n1", "kill", "-s", "HUP", prefix) == f"{prefix}\n"
    await_output(lab, prefix, "up hup")

    lab.ign("n1", "pause", prefix)
    assert lab.vm("n1", "app")["state"] == "paused"
    assert "paused" in lab.refusal("n1", "exec", prefix, "true")
    lab.ign("n1", "unpause", prefix)
    assert lab.shell("n1", prefix, "echo awake") == "awake"

    lab.ign("n1", "restart", prefix)
    await_output(lab, prefix, "up hup bye up")
    with lab.background("n1", "wait", prefix) as waiting:
        lab.ign("n1", "kill", prefix)
        assert waiting.communicate(timeout=60) == (b"137\n", b"")


def test_ctrl_c_reaches_the_workload(lab):
    script = "trap 'exit 5' INT; echo up; while :; do sleep 0.1; done"
    with lab.background("n1", *RUN, IMAGE, "sh", "-c", script) as running:
        assert running.stdout.readline() == b"up\n"
        running.send_signal(signal.SIGINT)
        assert running.wait(60) == 5


def test_a_failing_vm_is_restarted_as_often_as_its_policy_says(lab):
    detached(lab, "flaky", "echo run; exit 1", "--restart", "on-failure:2")
    eventually(lambda: lab.vm("n1", "flaky")["state"] == "exited")
    assert (lab.vm("n1", "flaky")["restarts"], lab.ign("n1", "logs", "flaky")) == (2, "run\n" * 3)


def test_a_detached_vm_with_rm_goes_when_it_is_stopped(lab):
    detached(lab, "brief", "sleep 600", "--rm", "--stop-timeout", "0")
    lab.ign("n1", "stop", "brief")
    eventually(lambda: lab.json("n1", "ps", "-a") == [])


def test_waiting_for_a_service_ends_with_its_job_whether_that_succeeds_or_fails(lab):
    create = ("service", "create", "-q", "--restart-condition", "none", *SMALL)
    # A check that never passes keeps the replica from counting as ready while it runs.
    never_ready = ("--health-cmd", "false", "--health-start-period", "1h")
    lab.ign("n1", *create, *never_ready, "--name", "good", IMAGE, "true")
    assert "exited with code 1" in lab.refusal("n1", *create, *never_ready, "--name", "bad", IMAGE, "false")
    lab.ign("n1", "service", "rm", "good", "bad")
    eventually(lambda: lab.json("n1", "ps", "-a") == [])


def test_bash_completes_the_name_of_a_vm_and_kill_overrules_its_restart_policy(lab):
    detached(lab, "database", "sleep 600", "--restart", "always")
    script = """eval "$(ign completion bash)"
        COMP_WORDS=(ign kill dat) COMP_CWORD=2; _ign_completion ign; echo "${COMPREPLY[@]}"
    """
    path = f"{Path(lab.program).parent}:/usr/bin:/bin"
    environment = {**lab.environment, "PATH": path, "IGN_HOST": lab.nodes["n1"]["socket"]}
    assert subprocess.check_output(["bash", "-c", script], env=environment, text=True) == "database\n"
    lab.ign("n1", "kill", "database")
    assert lab.ign("n1", "wait", "database") == "137\n"
    assert lab.vm("n1", "database")["state"] == "exited"
