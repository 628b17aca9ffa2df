"""exec, attach, logs, cp, top and stats, as users run them. VMs live on n2, and n1 is asked."""

import hashlib
import io
import json
import random
import re
import signal
import tarfile

import pytest

from agent.vms.log import READER_GRACE
from cli.packing import pack
from tests.harness.lab import IMAGE, SMALL, running_lab
from tests.harness.terminals import on_terminal
from tests.harness.waiting import eventually

ON_N2 = ("--node", "n2", *SMALL)
long = pytest.mark.long


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("inside"), "--nodes", "3") as lab:
        lab.load_sample_image()
        script = "seq 3; sleep 0.1; echo late >&2; sleep 0.1; printf 'no end'; exec sleep 3600"
        lab.ign("n1", "run", "-d", "--name", "box", *ON_N2, IMAGE, "sh", "-c", script)
        yield lab


def terminal(lab, *words):
    return on_terminal([lab.program, *words], {**lab.environment, "IGN_HOST": lab.nodes["n1"]["socket"]})


def commands_in(lab, vm):
    return [process["command"] for process in lab.get("n1", f"/vms/{vm}/top")]


def restart_agent(lab, node):
    lab.control("kill", node, "--agent-only")
    lab.control("start", node)


def test_exec_on_a_terminal(lab):
    with terminal(lab, "exec", "-it", "box", "sh") as user:
        user.expect(b"# ")
        user.type(b"stty size\r")
        user.expect(b"31 101")
        assert not user.is_as_it_was
        user.resize(50, 132)
        user.type(b"until stty size | grep 13.; do sleep 0.05; done\r")
        user.expect(b"50 132")
        user.type(b"sh -c 'echo sleep$((1+1)); exec sleep 3000'\r")
        user.expect(b"sleep2")
        user.type(b"\x03")
        user.expect(b"# ")
        user.type(b"exit $?\r")
        assert (user.wait(), user.is_as_it_was) == (130, True)


@pytest.mark.parametrize("number", [signal.SIGTERM, pytest.param(signal.SIGHUP, marks=long)])
def test_a_signal_to_ign_restores_the_terminal_and_hangs_up(lab, number):
    with terminal(lab, "exec", "-it", "box", "sh", "-c", "echo ready; exec sleep 3001") as user:
        user.expect(b"ready")
        user.process.send_signal(number)
        assert (user.wait(), user.is_as_it_was) == (128 + number, True)
    eventually(lambda: "sleep 3001" not in commands_in(lab, "box"), timeout=30)


@long
def test_a_failure_restores_the_terminal(lab):
    with terminal(lab, "exec", "-it", "box", "nonesuch") as user:
        user.expect(b"not found in $PATH\r\n")
        assert (user.wait(), user.is_as_it_was) == (127, True)
    assert "the input device is not a TTY" in lab.refusal("n1", "exec", "-it", "box", "sh")
    assert "the input device is not a TTY" in lab.refusal("n1", "run", "-it", "--name", "never", IMAGE, "sh")
    assert lab.request("n1", "GET", "/vms/never").status == 404


def test_exec_without_a_terminal_forwards_a_signal(lab):
    script = "trap 'exit 9' TERM; echo ready; sleep 3002 & wait"
    with lab.background("n1", "exec", "box", "sh", "-c", script) as process:
        process.stdout.readline()
        process.terminate()
        assert process.wait(60) == 9


def test_run_on_a_terminal(lab):
    with terminal(lab, "run", "-it", "--rm", *ON_N2, IMAGE, "sh", "-c", "stty size; sh") as user:
        user.expect(b"31 101")
        user.expect(b"# ")
        user.resize(50, 132)
        user.type(b"until stty size | grep 13.; do sleep 0.05; done; exit 5\r")
        user.expect(b"50 132")
        assert (user.wait(), user.is_as_it_was) == (5, True)


def test_run_passes_binary_input_and_keeps_the_streams_apart(lab):
    data = random.Random(1).randbytes(1 << 20)
    done = lab.attempt(
        "n1", "run", "-i", "--rm", *ON_N2, IMAGE, "sh", "-c", "cat; echo e >&2; exit 3", stdin=data
    )
    assert (done.returncode, done.stderr, done.stdout == data) == (3, b"e\n", True)


@long
def test_a_terminal_survives_a_move_and_a_restart_of_the_agent(lab):
    with terminal(lab, "run", "-it", "--rm", "--name", "roamer", *ON_N2, IMAGE, "sh") as first:
        first.expect(b"# ")
        with terminal(lab, "exec", "-it", "roamer", "sh") as second:
            second.expect(b"# ")
            for upheaval in (
                lambda: lab.ign("n1", "migrate", "roamer", "--to", "n3"),
                lambda: restart_agent(lab, "n3"),
            ):
                upheaval()
                for user in (first, second):
                    user.type(b"echo $((6*7))\r")
                    user.expect(b"42\r\n")
            first.type(b"exit 4\r")
            assert (first.wait(), second.wait(), second.is_as_it_was) == (4, 137, True)


@long
def test_a_slow_reader_holds_run_back_and_a_follower_of_logs_does_not(lab):
    block, count = b"".join(b"%d\n" % n for n in range(1, 150_001)), 60
    script = f"seq 150000 > /block; for i in $(seq {count}); do cat /block; done; touch /done"
    with lab.background("n1", "run", "--name", "flood", *ON_N2, IMAGE, "sh", "-c", script) as process:
        digest = hashlib.sha256(process.stdout.raw.read(1))

        def is_held():
            probe = "cat /proc/$(pidof cat)/io; sleep 2; cat /proc/$(pidof cat)/io"
            lines = lab.attempt("n1", "exec", "flood", "sh", "-c", probe).stdout.splitlines()
            return lines and lines[: len(lines) // 2] == lines[len(lines) // 2 :]

        eventually(is_held)
        outlast_grace = f"sleep {READER_GRACE + 3}; test ! -e /done"
        restart_agent(lab, "n2")
        lab.shell("n1", "flood", outlast_grace)
        lab.ign("n1", "migrate", "flood", "--to", "n3")
        lab.shell("n1", "flood", outlast_grace)
        output, errors = process.communicate(timeout=200)
        digest.update(output)
    assert (process.returncode, errors, digest.digest()) == (0, b"", hashlib.sha256(block * count).digest())

    lab.ign("n1", "run", "-d", "--name", "free", *ON_N2, IMAGE, "sh", "-c", script)
    with lab.background("n1", "logs", "-f", "free") as stalled:
        stalled.stdout.read(1)
        assert lab.ign("n1", "wait", "free") == "0\n"
    kept = lab.ign("n1", "logs", "free")
    assert 24 << 20 <= len(kept) <= 33 << 20
    assert lab.ign("n1", "logs", "-n", "2", "free") == "149999\n150000\n"
    lab.ign("n1", "rm", "flood", "free")


@long
def test_no_output_is_lost_while_the_agent_restarts(lab):
    script = "i=0; until [ -e /stop ]; do echo $((i=i+1)); usleep 2000; done; echo $i >&2"
    lab.ign("n1", "run", "-d", "--name", "counter", *ON_N2, IMAGE, "sh", "-c", script)
    with lab.background("n1", "logs", "-f", "counter") as follower:
        first = follower.stdout.raw.read(1)
        for _ in range(2):
            restart_agent(lab, "n2")
        lab.attempt("n1", "exec", "counter", "touch", "/stop")
        output, last = follower.communicate(timeout=90)
    expected = "".join(f"{number}\n" for number in range(1, int(last) + 1))
    assert (first + output).decode() == lab.ign("n1", "logs", "counter") == expected


def test_the_options_of_logs(lab):
    def logs(*options):
        done = lab.attempt("n1", "logs", *options, "box")
        return done.stdout.decode(), done.stderr.decode()

    eventually(lambda: logs() == ("1\n2\n3\nno end", "late\n"))
    assert logs("--tail", "3") == ("3\nno end", "late\n")
    stamped, late = logs("-t")
    assert re.fullmatch(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{9}Z (\d\n|no end)){4}", stamped)
    assert logs("--since", late.split()[0]) == ("no end", "late\n")
    assert logs("-f", "--until", late.split()[0]) == ("1\n2\n3\n", "late\n")
    assert "--since" in lab.refusal("n1", "logs", "--since", "yesterday", "box")
    assert lab.request("n1", "GET", "/vms/box/logs?tail=x").status == 400


@long
def test_start_attaches_to_the_new_run_only(lab):
    script = "read word; echo $word; exit ${#word}"
    first = lab.attempt(
        "n1", "run", "-i", "--name", "again", *ON_N2, IMAGE, "sh", "-c", script, stdin=b"one\n"
    )
    second = lab.attempt("n1", "start", "-ai", "again", stdin=b"three\n")
    assert [(done.returncode, done.stdout) for done in (first, second)] == [(3, b"one\n"), (5, b"three\n")]
    assert lab.ign("n1", "logs", "-f", "again") == "one\nthree\n"


def test_cp_goes_both_ways(lab, tmp_path):
    data = random.Random(2).randbytes(1 << 20)
    (tmp_path / "site").mkdir()
    (tmp_path / "site/a b&%c").write_bytes(data)
    lab.ign("n1", "cp", tmp_path / "site", "box:copied")
    lab.ign("n1", "cp", "box:/copied/a b&%c", tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == data
    assert "No such file" in lab.refusal("n1", "cp", "box:/nonesuch", tmp_path)
    assert "/no/such" in lab.refusal("n1", "cp", tmp_path / "back", "box:/no/such/file")


@long
def test_cp_takes_tars_links_and_odd_names(lab, tmp_path):
    (tmp_path / "real").write_text("text")
    (tmp_path / "link").symlink_to("real")
    lab.ign("n1", "cp", "-L", tmp_path / "link", "box:/\udcff")
    tar = lab.attempt("n1", "cp", "box:/\udcff", "-").stdout
    with tarfile.open(fileobj=io.BytesIO(tar)) as archive:
        assert archive.extractfile("\udcff").read() == b"text"
    lab.ign("n1", "cp", "-", "box:/etc", stdin=tar)
    assert lab.shell("n1", "box", r"cat /etc/$(printf '\377')") == "text"
    assert "not a whole tar" in lab.refusal("n1", "cp", "-", "box:/etc", stdin=b"text")
    assert "VM:PATH" in lab.refusal("n1", "cp", "box:/a", "box:/b")


@long
def test_cp_survives_a_move_and_a_restart_of_the_agent(lab, tmp_path):
    data = random.Random(3).randbytes(8 << 20)
    (tmp_path / "big").write_bytes(data)
    tar = b"".join(pack(str(tmp_path / "big"), "second"))
    lab.ign("n1", "run", "-d", "--name", "porter", *ON_N2, IMAGE, "sleep", "3600")
    lab.ign("n1", "cp", tmp_path / "big", "porter:/first")
    with (
        lab.background("n1", "cp", "porter:/first", "-") as outward,
        lab.background("n1", "cp", "-", "porter:/") as inward,
    ):
        start = outward.stdout.raw.read(1)
        inward.stdin.write(tar[: 4 << 20])
        inward.stdin.flush()
        restart_agent(lab, "n2")
        lab.ign("n1", "migrate", "porter", "--to", "n3")
        assert (inward.communicate(tar[4 << 20 :], timeout=90)[1], inward.returncode) == (b"", 0)
        with tarfile.open(fileobj=io.BytesIO(start + outward.communicate(timeout=90)[0])) as archive:
            assert (outward.returncode, archive.extractfile("first").read() == data) == (0, True)
    lab.ign("n1", "exec", "porter", "cmp", "/first", "/second")
    lab.ign("n1", "rm", "-f", "porter")


@long
def test_cp_reaches_a_stopped_vm_and_a_paused_one(lab, tmp_path):
    lab.ign("n1", "run", "--name", "still", *ON_N2, IMAGE, "sh", "-c", "cat /given 2>&-; echo made > /made")
    lab.ign("n1", "cp", "still:/made", tmp_path)
    lab.ign("n1", "cp", tmp_path / "made", "still:/given")
    assert lab.vm("n1", "still")["state"] == "exited"
    assert lab.json("n1", "stats", "--no-stream", "still")[0]["pids"] == 0
    assert "not running" in lab.refusal("n1", "top", "still")
    assert lab.ign("n1", "start", "-a", "still") == "made\n"
    lab.ign("n1", "pause", "box")
    try:
        lab.ign("n1", "cp", tmp_path / "made", "box:/")
        assert "sleep 3600" in commands_in(lab, "box")
        assert "paused" in lab.refusal("n1", "exec", "box", "true")
    finally:
        lab.ign("n1", "unpause", "box")


def test_top_and_stats(lab):
    heading, *rows = lab.ign("n1", "top", "box").splitlines()
    assert heading.split() == ["UID", "PID", "PPID", "C", "STIME", "TTY", "TIME", "CMD"]
    assert re.fullmatch(r"root +\d+ +1 .* \? +00:00:0\d +sleep 3600", rows[0])
    (box,) = (vm for vm in lab.json("n1", "stats", "--no-stream") if vm["name"] == "box")
    assert 0 < box["memory_bytes"] < box["memory_limit_bytes"] == 128 << 20
    assert box["pids"] >= 1
    assert box["block_read_bytes"] > 0


@long
def test_stats_stream_until_they_are_interrupted(lab):
    with lab.background("n1", "stats", "--json", "box") as process:
        assert [json.loads(process.stdout.readline())[0]["name"] for _ in range(2)] == ["box", "box"]
    assert "MEM USAGE / LIMIT" in lab.ign("n1", "stats", "--no-stream", "box")
    assert "no such VM" in lab.refusal("n1", "stats", "nonesuch")


@long
def test_service_logs_follow_new_replicas_and_warn_of_a_lost_node(lab):
    script = "echo old; printf 'from '; sleep 0.2; hostname; exec sleep 3600"
    place = ("--replicas-max-per-node", "1", "--stop-grace-period", "1s")
    lab.ign(
        "n1",
        "service",
        "create",
        "--name",
        "talk",
        "--replicas",
        "2",
        *place,
        *SMALL,
        IMAGE,
        "sh",
        "-c",
        script,
    )
    eventually(lambda: lab.ign("n1", "service", "logs", "--raw", "talk").count("from") == 2)
    line = r"talk\.\d\.(\w{12})@n\d    \| from \1\n"
    with lab.background("n1", "service", "logs", "-f", "--tail", "1", "talk") as follower:
        assert all(re.fullmatch(line, follower.stdout.readline().decode()) for _ in range(2))
        lab.ign("n1", "service", "scale", "talk=3")
        assert follower.stdout.readline().endswith(b"| old\n")
        assert re.fullmatch(line, follower.stdout.readline().decode())
        lab.control("cut", "n3")
        done = lab.attempt("n1", "service", "logs", "-t", "--since", "1h", "talk")
        assert (done.returncode, len(re.findall(rb"Z talk.*\| from", done.stdout))) == (0, 2)
        assert re.fullmatch(rb"ign: warning: .*@n3 is incomplete: .*\n", done.stderr)
        assert b"@n3 is incomplete" in follower.stderr.readline()
        lab.ign("n1", "service", "rm", "talk")
        assert follower.wait(90) == 0
