import pytest
from msgspec.structs import replace

from swarm.api import Problem
from swarm.api.services import ServiceRequest, ServiceUpdateRequest
from swarm.specs import (
    FileGrant,
    HealthCheck,
    Mount,
    NetworkUse,
    Placement,
    Policy,
    Port,
    RestartPolicy,
    SnapshotPolicy,
    UpdatePolicy,
)
from tests.unit.cli.mock_agent import rollout, service, vm

UPDATE = "POST /services/s1/update"
FULL = service(
    version=7,
    command=("serve",),
    env=("A=1", "B=2"),
    labels={"c": "1"},
    tty=True,
    ports=(Port(published=8080, target=80), Port(published=53, target=53, protocol="udp")),
    mounts=(Mount(type="tmpfs", target="/t"),),
    secrets=(FileGrant(source="key1", target="key"),),
    configs=(FileGrant(source="conf"),),
    healthcheck=HealthCheck(test=("NONE",)),
    policy=Policy(
        labels={"s": "1"},
        placement=Placement(constraints=("node.labels.a == b",), spread_over=("node.labels.zone",)),
        update=UpdatePolicy(parallelism=3),
    ),
)


@pytest.fixture(autouse=True)
def _prepared(agent):
    agent.on("GET /images/app", {})
    agent.on("GET /services/web", FULL)
    for request in ("POST /services", UPDATE, "POST /services/web/rollback", "POST /services/s1/scale"):
        agent.on(request, FULL)
    agent.on("GET /services/s1/vms", [vm("web.1", health="healthy")])


def test_create_without_flags_asks_for_the_defaults_and_waits(ign, agent):
    agent.on("GET /services/s1", FULL)
    code, out, progress = ign("service", "create", "--detach=false", "app")
    assert (code, out, progress.splitlines()[-1]) == (0, "s1\n", "web: 1 of 1 replicas running")
    assert agent.sent("POST /services", ServiceRequest) == ServiceRequest(image="app")


def test_each_flag_of_create_reaches_the_request(ign, agent):
    flags = """-d --replicas 4 -l s=1 --container-label c=1 --limit-cpu 1.5 --limit-memory 1g
        --reserve-memory 256m --reserve-cpu .25 --constraint node.labels.a!=b
        --placement-pref spread=node.labels.zone --replicas-max-per-node 2
        --restart-condition on-failure --restart-delay 3s --restart-max-attempts 4
        --restart-window 2m --stop-grace-period 1500ms --drain-period 0s --endpoint-mode dnsrr
        --update-parallelism 0 --update-delay 1s --update-order start-first --update-monitor 2s
        --update-failure-action rollback --update-max-failure-ratio .5 --rollback-parallelism 2
        --rollback-failure-action continue --with-registry-auth --init"""
    assert ign("service", "create", *flags.split(), "--entrypoint", "sh -c 'a b'", "app").code == 0
    assert agent.sent("POST /services", ServiceRequest) == ServiceRequest(
        image="app",
        entrypoint=("sh", "-c", "a b"),
        replicas=4,
        labels={"c": "1"},
        vcpus=2,
        memory_mib=1024,
        reserved_millicpus=250,
        stop_grace_period=2,
        drain_period=0,
        policy=Policy(
            labels={"s": "1"},
            placement=Placement(
                constraints=("node.labels.a!=b",), spread_over=("node.labels.zone",), max_per_node=2
            ),
            restart=RestartPolicy(condition="on-failure", delay=3, max_attempts=4, window=120),
            update=UpdatePolicy(
                parallelism=0,
                delay=1,
                order="start-first",
                monitor=2,
                failure_action="rollback",
                max_failure_ratio=0.5,
            ),
            rollback=UpdatePolicy(parallelism=2, failure_action="continue"),
            endpoint_mode="dnsrr",
        ),
    )


@pytest.mark.parametrize(("reservation", "size"), [("64m", 512), ("2g", 2048)])
def test_a_reservation_alone_can_only_enlarge_the_vm(ign, agent, reservation, size):
    ign("service", "create", "-d", "--reserve-memory", reservation, "app")
    assert agent.sent("POST /services", ServiceRequest).memory_mib == size


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("create --mode global --replicas 2 app", "--replicas does not go with a global service"),
        ("create --mode replicated-job app", "use --restart-condition on-failure"),
        ("create --limit-memory 1g --reserve-memory 2g app", "--reserve-memory is above the limit"),
        ("create --update-delay soon app", "invalid --update-delay 'soon'"),
        ("create --update-order random app", "'--update-order': 'random'"),
        ("update --rollback --replicas 2 web", "--rollback goes with no other change"),
        ("update --publish-rm http web", "invalid --publish-rm 'http'"),
    ],
)
def test_bad_input_changes_nothing(ign, agent, command, message):
    code, _, error = ign("service", *command.split())
    assert (code, agent.writes()) == (125, [])
    assert message in error


@pytest.mark.parametrize(
    ("flags", "changes"),
    [
        ("", {}),
        ("--env-add A=1 --secret-add src=key1,target=key --publish-add 8080:80", {}),
        ("--env-add A=3 --env-add C=4", {"env": ("A=3", "B=2", "C=4")}),
        ("--env-add A=3 --env-rm A --env-rm B", {"env": ("A=3",)}),
        ("--container-label-rm c --container-label-add d=2", {"labels": {"d": "2"}}),
        ("--publish-rm 80", {"ports": FULL.ports[1:]}),
        ("--publish-rm 53/udp --publish-add 8080:81", {"ports": (Port(published=8080, target=81),)}),
        ("--mount-rm /t/ --config-rm conf", {"mounts": (), "configs": ()}),
        (
            "--secret-rm key1 --secret-add src=key2,target=key",
            {"secrets": (FileGrant(source="key2", target="key"),)},
        ),
        ("--network-rm default --network-add back", {"networks": (NetworkUse(name="back"),)}),
        ("--args= --tty=false --replicas 0", {"command": (), "tty": False, "replicas": 0}),
        ("--health-retries 2", {"healthcheck": HealthCheck(retries=2)}),
        (
            "--label-rm s --constraint-rm node.labels.a==b --placement-pref-rm spread=node.labels.zone "
            "--update-delay 1s",
            {"policy": Policy(update=UpdatePolicy(parallelism=3, delay=1))},
        ),
    ],
)
def test_update_changes_what_it_is_told_and_nothing_else(ign, agent, flags, changes):
    assert ign("service", "update", "-d", "web", *flags.split()) == (0, "web\n", "")
    expected = ServiceUpdateRequest(definition=replace(FULL.definition(), **changes), version=7)
    assert agent.sent(UPDATE, ServiceUpdateRequest) == expected


def test_removing_what_is_not_there_is_a_warning(ign):
    assert ign("service", "update", "-d", "--publish-rm", "8080", "web") == (
        0,
        "web\n",
        "ign: warning: --publish-rm '8080' matches nothing\n",
    )


def test_a_kernel_is_looked_for_like_an_image_and_snapshots_need_an_interval(ign, agent):
    agent.on("GET /images/linux", {})
    flags = ("-d", "--kernel", "linux", "--snapshot-interval", "1h", "--snapshot-keep", "3")
    assert ign("service", "create", *flags, "app").code == ign("service", "update", *flags, "web").code == 0
    for request in (
        agent.sent("POST /services", ServiceRequest),
        agent.sent(UPDATE, ServiceUpdateRequest).definition,
    ):
        assert (request.kernel, request.snapshots) == ("linux", SnapshotPolicy(interval=3600, keep=3))
    assert sum(request.startswith("GET /images/linux") for request, _ in agent.requests) == 2
    assert "needs --snapshot-interval" in ign("service", "create", "--snapshot-keep", "3", "app").err


def test_naming_the_image_resolves_it_again(ign, agent):
    ign("service", "update", "-d", "--image", "app", "--force", "web")
    request = agent.sent(UPDATE, ServiceUpdateRequest)
    assert (request.resolve_image, request.force) == (True, True)


def test_an_update_builds_on_a_change_that_came_between_and_does_not_try_for_ever(ign, agent):
    conflict = Problem("conflict", "service web has changed since it was read")
    agent.on("GET /services/web", FULL, replace(FULL, version=8, env=("THEIRS=1",)))
    agent.on(UPDATE, conflict, FULL, conflict)
    assert ign("service", "update", "-d", "--env-add", "OURS=1", "web").code == 0
    request = agent.sent(UPDATE, ServiceUpdateRequest)
    assert (request.version, request.definition.env) == (8, ("THEIRS=1", "OURS=1"))
    assert "keeps being changed" in ign("service", "update", "-d", "web").err


@pytest.mark.parametrize(
    ("command", "ending", "code"),
    [
        ("update", "completed", 0),
        ("update", "paused", 1),
        ("update", "rollback_completed", 1),
        ("rollback", "rollback_completed", 0),
        ("update --rollback", "rollback_completed", 0),
        ("rollback", "rollback_paused", 1),
    ],
)
def test_the_exit_code_says_how_the_rollout_ended(ign, agent, command, ending, code):
    agent.on(
        "GET /services/s1", service(rollout=rollout("updating")), service(rollout=rollout(ending, "why"))
    )
    outcome = ign("service", *command.split(), "-q", "web")
    assert (outcome.code, "why" in outcome.err) == (code, bool(code))


def test_scaling_changes_no_service_if_one_of_them_is_global(ign, agent):
    agent.on("GET /services/all", service(name="all", mode="global"))
    assert "all is global" in ign("service", "scale", "web=2", "all=2").err
    assert agent.writes() == []


def test_pretty_shows_what_is_set_as_an_outline(ign):
    lines = [" ".join(line.split()) for line in ign("service", "inspect", "--pretty", "web").out.splitlines()]
    assert lines[:2] == ["Id: s1", "Name: web"]
    assert {"Command: serve", "A=1", "s=1", "Parallelism: 3", "source=conf, uid=0, gid=0, mode=0444"} <= set(
        lines
    )
    assert not any(line.startswith("User") for line in lines)
