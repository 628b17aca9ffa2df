import os
import signal

import pytest

from swarm.api import Problem
from swarm.api.vms import ExitView, RunRequest
from swarm.specs import FileGrant, HealthCheck, Mount, NetworkUse, Port, RestartPolicy
from tests.unit.cli.mock_agent import output, vm


@pytest.fixture(autouse=True)
def _prepared(agent):
    agent.on("GET /images/app", {})
    agent.on("POST /vms", vm())
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)


def test_run_without_flags_asks_for_the_defaults(ign, agent):
    assert ign("run", "-d", "app") == (0, "id-of-db\n", "")
    assert agent.sent("POST /vms", RunRequest) == RunRequest(image="app")


def test_each_flag_of_run_reaches_the_request(ign, agent, tmp_path, monkeypatch):
    monkeypatch.setattr("os.get_terminal_size", lambda _: os.terminal_size((80, 24)))
    (tmp_path / "env").write_text("A=file\nB=file\n")
    flags = f"""-dit --name db --node n2 --restart on-failure:3 -u 5:6 -w /srv --hostname box -l tier=back
        -e A=flag --env-file {tmp_path}/env --network front --network name=back,alias=b --network-alias f
        -v data:/data:ro -v /cache --mount type=bind,src=/srv,dst=/srv --tmpfs /run -p 53:53/udp
        --secret key --config src=c,target=/etc/c --health-cmd true --health-interval 2s --health-timeout 1s
        --health-retries 2 --health-start-period 1m --health-start-interval 500ms --stop-signal QUIT
        --stop-timeout 3 --cpus 1.5 -m=1g --disk-size 1g --iops-limit 100 --cold-boot --init --rm=false"""
    assert ign("run", *flags.split(), "--entrypoint", "/my app", "app", "-d", "--rm=false").code == 0
    assert agent.sent("POST /vms", RunRequest) == RunRequest(
        image="app",
        command=("-d", "--rm=false"),
        entrypoint=("/my app",),
        name="db",
        node="n2",
        stdin=True,
        tty=True,
        terminal_size=(24, 80),
        restart=RestartPolicy(condition="on-failure", max_attempts=3),
        user="5:6",
        workdir="/srv",
        hostname="box",
        labels={"tier": "back"},
        env=("A=file", "B=file", "A=flag"),
        networks=(NetworkUse(name="front", aliases=("f",)), NetworkUse(name="back", aliases=("b",))),
        mounts=(
            Mount(type="volume", source="data", target="/data", read_only=True),
            Mount(type="anonymous", target="/cache"),
            Mount(type="bind", source="/srv", target="/srv"),
            Mount(type="tmpfs", target="/run"),
        ),
        ports=(Port(published=53, target=53, protocol="udp"),),
        secrets=(FileGrant(source="key"),),
        configs=(FileGrant(source="c", target="/etc/c"),),
        healthcheck=HealthCheck(
            test=("CMD-SHELL", "true"), interval=2, timeout=1, retries=2, start_period=60, start_interval=0.5
        ),
        stop_signal="QUIT",
        stop_grace_period=3,
        vcpus=2,
        memory_mib=1024,
        disk_mib=1024,
        iops_limit=100,
        cold_boot=True,
    )


def test_flags_that_take_something_away(ign, agent):
    ign("run", "-d", "--network", "none", "--entrypoint", "", "--no-healthcheck", "--restart", "no", "app")
    assert agent.sent("POST /vms", RunRequest) == RunRequest(
        image="app", networks=(), entrypoint=(), healthcheck=HealthCheck(test=("NONE",))
    )


def test_a_value_that_looks_like_a_flag_stays_a_value(ign, agent):
    ign("run", "-de", "--rm=true", "--health-cmd", "-m=1", "app")
    request = agent.sent("POST /vms", RunRequest)
    assert (request.env, request.healthcheck.test[1], request.auto_remove) == (("--rm=true",), "-m=1", False)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-m 64m", "invalid --memory '64m'"),
        ("--cpus 0", "invalid --cpus '0'"),
        ("-p 127.0.0.1:80:80", "invalid --publish '127.0.0.1:80:80'"),
        ("-v a:b", "invalid --volume 'a:b'"),
        ("--env-file absent", "invalid --env-file 'absent': cannot read it"),
        ("--stop-signal NOPE", "invalid --stop-signal 'NOPE'"),
        ("--network host", "invalid --network 'host'"),
        ("--rm=perhaps", "invalid --rm: write true or false, not 'perhaps'"),
        ("--rm --restart always", "--restart contradicts --rm"),
        ("--network none --network back", "--network none"),
        ("--no-healthcheck --health-retries 1", "--no-healthcheck contradicts"),
        ("-h box", "use --hostname"),
    ],
)
def test_bad_input_is_named_in_one_line_before_the_agent_is_asked(ign, agent, flags, message):
    code, _, error = ign("run", *flags.split(), "app")
    assert (code, error.count("\n"), agent.requests) == (125, 1, [])
    assert message in error


@pytest.mark.parametrize("removal", [None, Problem("not_found", "gone already")])
def test_run_rm_shows_the_output_removes_the_vm_and_exits_with_its_code(ign, agent, removal):
    agent.on("POST /vms/id-of-db/attach", output(b"hi\n", 3))
    agent.on("DELETE /vms/id-of-db", removal)
    assert ign("run", "--rm", "app") == (3, "hi\n", "")
    assert agent.sent("POST /vms", RunRequest) == RunRequest(image="app", auto_remove=True, attach=True)
    assert agent.requests[-1][0] == "DELETE /vms/id-of-db?force=1"


@pytest.mark.parametrize(
    ("command", "body"),
    [
        ("start", {}),
        ("stop", {"timeout": None}),
        ("stop --time 0", {"timeout": 0}),
        ("restart -t -1", {"timeout": 86400}),
        ("kill", {"signal": 9}),
        ("kill -s hup", {"signal": 1}),
        ("pause", {}),
        ("unpause", {}),
    ],
)
def test_a_command_goes_through_all_its_vms_and_fails_if_one_is_missing(ign, agent, command, body):
    words = command.split()
    agent.on(f"POST /vms/db/{words[0]}", None)
    assert ign(*words, "absent", "db")[:2] == (1, "db\n")
    assert agent.requests[-1] == (f"POST /vms/db/{words[0]}", body)


@pytest.mark.parametrize(("state", "from_start"), [("exited", True), ("running", False)])
def test_start_attached_shows_only_what_is_new(ign, agent, state, from_start):
    agent.on("GET /vms/db", vm(state=state))
    agent.on("POST /vms/id-of-db/start", vm())
    agent.on("POST /vms/id-of-db/attach", output(b"hi\n", 4))
    assert ign("start", "-a", "db") == (4, "hi\n", "")
    assert agent.requests[-1][1] == {"stdin": False, "from_start": from_start}
    assert "was run without -i" in ign("start", "-i", "db").err


def test_a_terminal_session_without_a_terminal_makes_no_vm(ign, agent):
    code, _, error = ign("run", "-it", "app")
    assert (code, "not a TTY" in error, agent.requests) == (125, True, [])


def test_wait_prints_exit_codes_and_that_of_sigkill_for_a_vm_without_one(ign, agent):
    agent.on("POST /vms/a/wait", ExitView(exit_code=0, reason=""))
    agent.on("POST /vms/b/wait", ExitView(exit_code=None, reason="lost"))
    assert ign("wait", "a", "b") == (0, "0\n137\n", "")


def test_ps_shows_health_and_ranges_of_ports(ign, agent):
    ports = [Port(published=n, target=n + 10) for n in (1, 2, 3, 5)] + [
        Port(published=4, target=14, mode="host")
    ]
    agent.on("GET /vms", [vm(health="healthy", ports=tuple(ports))])
    listing = ign("ps").out
    assert "running (healthy)" in listing
    assert "host:4->14/tcp, *:1-3->11-13/tcp, *:5->15/tcp" in listing


def test_filters_of_one_key_are_alternatives_and_all_keys_and_labels_must_match(ign, agent):
    running = [vm("web", labels={"a": "1", "b": ""}), vm("web2", labels={"a": "2"}), vm("db", node="n2")]
    agent.on("GET /vms?all=0", running)
    agent.on("GET /vms?all=1", [*running, vm("job", "exited", exit_code=2)])

    def names(*filters):
        return ign("ps", "-q", *(f"--filter={each}" for each in filters)).out.replace("id-of-", "").split()

    assert names("name=web") == ["web", "web2"]
    assert names("name=^web$", "name=db") == ["web", "db"]
    assert names("name=b", "node=n2") == ["db"]
    assert names("label=a", "label=b") == names("label=a=1") == ["web"]
    assert names("status=exited") == names("exited=2") == ["job"]
    assert "invalid --filter 'colour=red'" in ign("ps", "-f", "colour=red").err


def test_ids_are_short_unless_asked_for_whole(ign, agent):
    agent.on("GET /vms", [vm(id="a" * 32)])
    assert [ign("ps", "-q", *flags).out.strip() for flags in ([], ["--no-trunc"])] == ["a" * 12, "a" * 32]
