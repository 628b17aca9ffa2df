"""From a project to what the agent is asked, and what the commands make of its answers."""

import subprocess
import sys
from pathlib import Path

import pytest

from swarm.api import Problem
from swarm.api.nodes import NodeView
from swarm.api.stacks import FieldChange, StackChange, StackRequest, StackView
from swarm.errors import NotFound
from swarm.specs import (
    Dependency,
    FileGrant,
    HealthCheck,
    Mount,
    NetworkUse,
    Placement,
    Policy,
    RestartPolicy,
    SnapshotPolicy,
    UpdatePolicy,
)
from tests.unit.cli.mock_agent import service, vm

EXAMPLE = Path(__file__).parents[4] / "examples" / "counter" / "compose.yaml"

WHOLE = """
version: "3.8"
services:
  web.v2:
    image: app
    entrypoint: ""
    command: [sleep, 010]
    environment: {PRICE: $$5, UNSET: }
    hostname: front
    user: 1000
    working_dir: /srv
    container_name: site
    stop_grace_period: 1m30s
    shm_size: 64m
    tmpfs: /run
    links: [db:sql]
    networks: {back: , front: {aliases: [www], priority: 1}}
    healthcheck: {test: [CMD, "true"], interval: 500ms, retries: 2}
    configs: [{source: note, uid: "7", mode: 0o400}]
    deploy:
      replicas: 3
      labels: [tier=front]
      endpoint_mode: dnsrr
      placement:
        constraints: [node.labels.a==b]
        preferences: [spread: node.labels.z]
        max_replicas_per_node: 2
      restart_policy: {condition: on-failure, delay: 2s, max_attempts: 3}
      update_config: {parallelism: 2, order: start-first, max_failure_ratio: 0.5}
  db:
    image: db
    volumes: [data:/data]
    networks: [back]
    secrets: [key, outer]
    healthcheck: {disable: true}
networks:
  back: {internal: true, ipam: {config: [subnet: 10.9.0.0/24]}}
  front: {external: true}
  unused:
volumes: {data: {name: kept, driver_opts: {size: 1g}}}
secrets: {key: {file: key.bin}, outer: {external: true, name: real}}
configs: {note: {content: "costs $$5"}}
"""


def test_every_part_reaches_the_request(shop):
    shop.write(WHOLE)
    Path("key.bin").write_bytes(b"\xff\r\n")
    request = shop.request()
    db, web = request.services
    assert (web.name, web.replicas, web.entrypoint, web.command) == ("shop_web-v2", 3, (), ("sleep", "010"))
    assert (web.env, web.hostname, web.user, web.workdir) == (("PRICE=$5",), "front", "1000", "/srv")
    assert web.stop_grace_period == 90
    assert web.mounts == (
        Mount(type="tmpfs", target="/dev/shm", size_mib=64),
        Mount(type="tmpfs", target="/run"),
    )
    assert web.networks == (
        NetworkUse(name="front", aliases=("web.v2", "site", "www")),
        NetworkUse(name="shop_back", aliases=("web.v2", "site")),
    )
    assert web.healthcheck == HealthCheck(test=("CMD", "true"), interval=0.5, retries=2)
    assert web.configs == (FileGrant(source="shop_note", target="/note", uid=7, mode=0o400),)
    assert web.policy == Policy(
        labels={"tier": "front"},
        endpoint_mode="dnsrr",
        placement=Placement(
            constraints=("node.labels.a==b",), spread_over=("node.labels.z",), max_per_node=2
        ),
        restart=RestartPolicy(condition="on-failure", delay=2, max_attempts=3),
        update=UpdatePolicy(parallelism=2, order="start-first", max_failure_ratio=0.5),
        depends_on=(Dependency(service="shop_db"),),
    )
    assert (db.networks[0].aliases, db.healthcheck.test) == (("db", "sql"), ("NONE",))
    assert db.mounts == (Mount(type="volume", source="kept", target="/data", size_mib=1024),)
    assert [(grant.source, grant.target) for grant in db.secrets] == [
        ("shop_key", "/run/secrets/key"),
        ("real", "/run/secrets/outer"),
    ]
    assert [(n.name, n.subnet, n.internal) for n in request.networks] == [("shop_back", "10.9.0.0/24", True)]
    assert [(volume.name, volume.size_mib) for volume in request.volumes] == [("kept", 1024)]
    assert [(file.name, file.data) for file in request.secrets + request.configs] == [
        ("shop_key", b"\xff\r\n"),
        ("shop_note", b"costs $5"),
    ]


@pytest.mark.parametrize("flags", [(), ("--json",)])
@pytest.mark.parametrize("file", ["compose.yaml", EXAMPLE])
def test_the_printed_file_deploys_to_the_same_result_from_elsewhere(shop, ign, agent, file, flags):
    shop.write(WHOLE)
    shop.write("key", "key.bin")
    printed = ign("stack", "config", "-c", file, *flags).out
    shop.write(printed, "other/resolved.yaml")
    assert shop.request("other/resolved.yaml") == shop.request(str(file))
    assert ign("stack", "config", "-c", "other/resolved.yaml", *flags).out == printed
    assert not agent.requests


@pytest.mark.parametrize(
    ("keys", "rest", "size"),
    [
        ("", "", (None, None, 0)),
        ("cpus: 2\nmemory: 1024", 'version: "1.0"', (2, 1024, 0)),
        ("cpus: 1.5\nmem_limit: 1g", 'version: "2.4"', (2, 1024, 0)),
        ("cpus: 0\nmem_limit: 268435456\nmem_reservation: 64m", "", (None, 256, 0)),
        ("deploy: {resources: {limits: {cpus: '0.5', memory: 50M}}}", "", (1, 128, 0)),
        ("deploy: {resources: {reservations: {cpus: 2.5, memory: 2g}}}", "", (3, 2048, 2500)),
        ("mem_limit: 1g\nx-vm: {vcpus: 4, memory: 2g}\nvm: {memory: 768}", "", (4, 768, 0)),
    ],
)
def test_a_vms_size(shop, keys, rest, size):
    web = shop.web_request(keys, rest)
    assert (web.vcpus, web.memory_mib, web.reserved_millicpus) == size


def test_the_vm_block(shop):
    assert shop.web_request("").snapshots is None
    web = shop.web_request("vm: {kernel: linux:6, iops_limit: 500, snapshot_interval: 1h, disk_size: 2g}")
    assert (web.kernel, web.iops_limit, web.disk_mib) == ("linux:6", 500, 2048)
    assert web.snapshots == SnapshotPolicy(interval=3600)


def test_a_volume_is_shared_only_by_services_that_never_run_together(shop):
    def write(condition):
        shop.write(f"""
            services:
              seed: {{image: app, volumes: [data:/a]}}
              middle: {{image: app, depends_on: {{seed: {{condition: {condition}}}}}}}
              web: {{image: app, volumes: [data:/b], depends_on: [middle]}}
            volumes: {{data: }}
        """)

    write("service_completed_successfully")
    assert len(shop.request().volumes) == 1
    write("service_healthy")
    assert shop.refusal().startswith("compose.yaml:4: services.web.volumes[0]: seed mounts data too")
    shop.write_web("scale: 2\nvolumes: [data:/a]", "volumes: {data: }")
    assert "name it shop_data-{{.Task.Slot}}" in shop.refusal()
    shop.write_web("scale: 2\nvolumes: [data:/a]", "volumes: {data: {name: 'shop_data-{{.Task.Slot}}'}}")
    assert shop.request().volumes == ()


@pytest.mark.parametrize(
    ("secret", "message"),
    [
        ("{file: absent}", "secrets.key.file: cannot read absent"),
        ("{file: /dev/zero}", "secrets.key.file: /dev/zero is larger than"),
        ("{file: /dev/null}", "secrets.key: it is empty"),
        ("{environment: ABSENT}", "secrets.key.environment: the variable ABSENT is not set"),
        ("{}", "secrets.key: write one of file"),
    ],
)
def test_a_bad_secret_stops_all_before_the_agent_is_changed(shop, agent, secret, message):
    shop.write_web("secrets: [key]", f"secrets: {{key: {secret}}}")
    assert shop.refusal("up", "-d").startswith(f"compose.yaml:5: {message}")
    assert not agent.requests


@pytest.fixture
def deployed(shop, ign, agent):
    """Runs a command against a swarm that has every image, and returns the request that it made."""
    agent.on("GET /services", [])
    agent.on("GET /images/app", {})
    agent.on("POST /stacks", [])

    def run(*words):
        code, _, error = ign(*words)
        assert code == 0, error
        return agent.sent("POST /stacks", StackRequest)

    return run


def test_only_a_stack_restarts_by_default(shop, deployed):
    shop.write("""
        services:
          job: {image: app}
          plain: {image: app, depends_on: {job: {condition: service_completed_successfully}}}
          never: {image: app, restart: no}
          always: {image: app, restart: unless-stopped}
          both: {image: app, restart: always, deploy: {restart_policy: {condition: none}}}
    """)

    def conditions(*words):
        return {each.name[5:]: each.policy.restart.condition for each in deployed(*words).services}

    written = {"never": "none", "always": "any", "both": "none"}
    assert conditions("up", "--dry-run") == {**written, "plain": "none", "job": "none"}
    assert conditions("stack", "deploy", "shop") == {**written, "plain": "any", "job": "on-failure"}


@pytest.mark.parametrize(("written", "meant"), [("always", "any"), ("unless-stopped", "any"), ("no", "none")])
def test_a_restart_policy_takes_the_words_of_restart_too(shop, written, meant):
    web = shop.web_request(f"deploy: {{restart_policy: {{condition: {written}}}}}")
    assert web.policy.restart.condition == meant


def test_naming_a_service_takes_what_it_needs_and_spares_the_rest(shop, deployed):
    shop.write("""
        services: {web: {image: app}, db: {image: app}, tool: {image: app, profiles: [x], depends_on: [db]}}
    """)
    request = deployed("up", "--dry-run", "--remove-orphans", "tool")
    assert [each.name for each in request.services] == ["shop_db", "shop_tool"]
    assert request.prune and "shop_web" in request.spared


def test_host_paths_pin_a_service_unless_it_says_where_it_runs(shop, agent, deployed):
    facts = dict.fromkeys(("address", "state", "role", "availability", "standing"), "")
    sizes = dict.fromkeys(("cpus", "memory_mib", "reserved_memory_mib", "vms"), 0)
    agent.on(
        "GET /nodes", [NodeView(id=n, name=n, self=n == "here", **facts, **sizes) for n in ("far", "here")]
    )
    shop.write("""
        services:
          a: {image: app, volumes: [./a:/a], deploy: {placement: {constraints: [node.role==manager]}}}
          b: {image: app, volumes: [./b:/b], deploy: {placement: {constraints: [node.hostname==far]}}}
          c: {image: app, volumes: [./c:/c], deploy: {mode: global}}
    """)
    deployed("up", "--dry-run")
    assert not Path("a").exists()
    constraints = [each.policy.placement.constraints for each in deployed("stack", "deploy", "shop").services]
    assert constraints == [("node.role==manager", "node.id==here"), ("node.hostname==far",), ()]
    assert [Path(name).exists() for name in "abc"] == [True, False, False]
    shop.write_web("volumes: [{type: bind, source: absent, target: /a}]")
    assert "absent does not exist" in shop.refusal("up", "-d")


def test_an_image_is_built_when_it_is_missing_or_when_asked(shop, agent, deployed, monkeypatch):
    builds = []
    monkeypatch.setattr("cli.building.build_image", lambda client, **asked: builds.append(asked))
    monkeypatch.setenv("FROM_SHELL", "1")
    shop.write(
        "services: {web: {build: {context: web, dockerfile: Other, args: [FROM_SHELL, UNSET], tags: [t]}}}"
    )
    deployed("up", "--dry-run", "--build")
    assert not builds
    assert deployed("stack", "deploy", "shop").services[0].image == "shop-web"
    assert (builds[0]["dockerfile"], builds[0]["tags"]) == (shop.directory / "web/Other", ["shop-web", "t"])
    assert builds[0]["build_args"] == {"FROM_SHELL": "1"}
    agent.on("GET /images/shop-web", {})
    deployed("stack", "deploy", "--resolve-image", "always", "shop")
    assert len(builds) == 1
    deployed("stack", "deploy", "--build", "shop")
    assert len(builds) == 2


@pytest.fixture
def pulls(monkeypatch):
    """The names that are asked of a registry, which has none of them."""
    names = []

    def pull_image(client, name, **_):
        names.append(name)
        raise NotFound("the registry does not have it")

    monkeypatch.setattr("cli.transfers.pull_image", pull_image)
    return names


def test_an_image_that_is_built_here_need_not_be_in_a_registry(shop, agent, deployed, pulls):
    agent.on("GET /images/shop-tool", {})
    shop.write("services: {web: {image: app, build: .}, tool: {build: .}, twin: {image: shop-tool}}")
    deployed("stack", "deploy", "--resolve-image", "always", "shop")
    assert pulls == ["app"]
    shop.write("services: {a: {image: app}, b: {image: app, pull_policy: always}}")
    assert shop.refusal("up", "-d").endswith("services.b.image: the registry does not have it")


def test_the_kernel_that_a_built_image_asks_for_is_pulled(shop, agent, deployed, pulls):
    agent.on("GET /images/shop-web", {"config": {"labels": {"ignite.vm.kernel": "linux"}}})
    shop.write("services: {web: {build: .}}")
    deployed("stack", "deploy", "shop")
    assert pulls == ["linux"]


def test_an_external_volume_must_exist(shop, agent, deployed):
    shop.write_web("volumes: [data:/data]", "volumes: {data: {external: true}}")
    assert shop.refusal("up", "-d").startswith("compose.yaml:5: volumes.data: nothing at")
    assert not agent.writes()


def test_the_agents_refusal_is_traced_to_the_file(shop, agent, deployed):
    shop.write_web("")
    agent.on("POST /stacks", Problem("conflict", "service shop_web: port 80 is taken"))
    assert shop.refusal("up", "-d") == "compose.yaml:2: services.web: port 80 is taken"


def test_only_a_dry_run_shows_values(shop, ign, agent, deployed):
    shop.write_web("")
    fields = (
        FieldChange(field="env", old=["A=1", "B=1"], new=["A=1", "B=2"]),
        FieldChange(field="replicas", old=1, new=2),
    )
    agent.on("POST /stacks", [StackChange(kind="service", name="shop_web", action="update", fields=fields)])
    assert ign("up", "--dry-run").out == (
        "service shop_web would be updated\n  env: - B=1\n  env: + B=2\n  replicas: 1 -> 2\n"
    )
    assert ign("stack", "deploy", "shop").out == "service shop_web updated: env, replicas\n"


def test_down_spares_orphans_and_works_with_a_refused_key_or_with_no_file(shop, ign, agent):
    agent.on("GET /services", [service(name=name, stack="shop") for name in ("shop_web", "shop_old")])
    agent.on("DELETE /stacks/shop", [])
    assert ign("down", "-p", "shop").code == 0
    shop.write_web("pid: host")
    assert "shop_old" in ign("down", "-v").err
    ign("down", "--remove-orphans")
    assert [request.partition("?")[2] for request, _ in agent.writes()] == [
        "volumes=0&spared=",
        "volumes=1&spared=shop_old",
        "volumes=0&spared=",
    ]
    assert ign("down", "-p", "other") == (0, "", "ign: warning: nothing of the project other is deployed\n")


def test_scaling_and_listing(shop, ign, agent):
    shop.write_web("")
    stack = StackView(name="shop", services=("shop_web",), networks=(), volumes=(), secrets=(), configs=())
    agent.on("GET /stacks", [stack])
    agent.on("GET /stacks/shop", stack)
    agent.on("GET /services", [service(name="shop_web"), service(id="s2", name="other")])
    agent.on("GET /services/shop_web", service(name="shop_web"))
    agent.on("GET /services/shop_web/vms", [vm("shop_web.1")])
    agent.on("POST /services/s1/scale", {})
    assert ign("scale", "-d", "web=3").out == "shop_web scaled to 3\n"
    assert ign("stack", "ls").out.split() == ["NAME", "SERVICES", "shop", "1"]
    assert ign("stack", "services", "-q", "shop").out == "s1\n"
    assert "shop_web.1" in ign("stack", "ps", "shop").out


def test_other_commands_import_nothing_of_this():
    script = "import sys, cli.main, cli.commands.ps; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "cli.commands.ps" in modules
    assert {"cli.compose", "ruamel.yaml"}.isdisjoint(modules)
