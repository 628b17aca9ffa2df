"""Compose projects on a lab, with the sample image."""

import signal
import textwrap
from pathlib import Path

import pytest

from tests.harness.lab import IMAGE, running_lab
from tests.harness.machines import http_get
from tests.harness.waiting import eventually

COMMON = f"""
x-small: &small
  image: {IMAGE}
  stop_grace_period: 1s
  deploy: {{update_config: {{monitor: 0s}}}}
  vm: {{memory: 128m}}
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("stacks"), "--nodes", "2") as lab:
        lab.load_sample_image()
        yield lab


@pytest.fixture(autouse=True)
def project(lab, tmp_path, monkeypatch):
    (tmp_path / "shop").mkdir()
    monkeypatch.chdir(tmp_path / "shop")
    yield
    lab.ign("n1", "down", "-v", "--remove-orphans")
    assert lab.get("n1", "/stacks") == []


def write(text):
    Path("compose.yaml").write_text(COMMON + textwrap.dedent(text))


def names(lab, kind):
    return [each["name"] for each in lab.json("n1", kind, "ls")]


SHARING = """
services:
  seed:
    <<: *small
    command: sh -c 'cat /run/secrets/word >> /data/index.html'
    volumes: [data:/data]
    secrets: [word]
  web:
    <<: *small
    command: httpd -f -p 80 -h /data
    volumes: [data:/data]
    ports: [8080:80]
    depends_on: {seed: {condition: service_completed_successfully}}
volumes: {data: }
secrets: {word: {environment: WORD}}
"""


def test_a_stack_starts_in_order_without_the_cli_and_changes_only_in_what_differs(lab):
    def page():
        return http_get(lab, "switch", lab.address("n2"), 8080)

    write(SHARING)
    Path(".env").write_text("WORD=one")
    lab.ign("n2", "stack", "deploy", "-c", "compose.yaml", "shop")
    assert eventually(page) == "one"
    Path("resolved.yaml").write_text(lab.ign("n1", "stack", "config"))
    assert lab.ign("n1", "stack", "deploy", "-c", "resolved.yaml", "shop") == "nothing differs\n"

    Path(".env").write_text("WORD=two")
    assert "secret shop_word.2 would be created" in lab.ign("n1", "stack", "deploy", "--dry-run", "shop")
    assert names(lab, "secret") == ["shop_word"]
    lab.ign("n1", "stack", "deploy", "--detach=false", "shop")
    assert page() == "onetwo"
    assert [each["name"] for each in lab.json("n1", "stack", "services", "shop")] == ["shop_seed", "shop_web"]

    lab.ign("n1", "stack", "rm", "shop")
    assert [names(lab, kind) for kind in ("stack", "secret", "network", "volume")] == [
        [], [], ["default"], ["shop_data"]
    ]  # fmt: skip


def test_a_stack_that_the_swarm_refuses_leaves_nothing_and_names_the_line(lab):
    write("""
    services:
      first: {<<: *small, volumes: [data:/data]}
      second: {<<: *small, networks: [absent]}
    volumes: {data: }
    networks: {absent: {external: true}}
    """)
    assert lab.refusal("n1", "up", "-d").startswith("ign: compose.yaml:10: services.second: no such network")
    assert (names(lab, "service"), names(lab, "volume"), names(lab, "network")) == ([], [], ["default"])


def test_a_port_that_is_taken_refuses_an_update_whole(lab):
    write("services: {a: {<<: *small, scale: 0}, b: {<<: *small, scale: 0}}")
    lab.ign("n1", "up", "-d")
    write("services: {a: {<<: *small, scale: 0, user: nobody}, b: {<<: *small, ports: [7377:80]}}")
    before = lab.json("n1", "service", "ls")
    assert "services.b: port 7377 is where nodes join" in lab.refusal("n2", "up", "-d")
    assert lab.json("n1", "service", "ls") == before


def test_a_dry_run_needs_no_image(lab):
    write("services: {web: {build: ., vm: {kernel: some-kernel}}}")
    assert "service shop_web would be created" in lab.ign("n1", "up", "--dry-run")
    assert lab.get("n1", "/stacks") == []


@pytest.mark.long
def test_in_the_foreground_it_shows_all_output_and_ends_with_the_last_replica(lab):
    write("""
    services:
      job: {<<: *small, command: [sh, -c, 'printf "last words" >&2; exit $$CODE'], environment: [CODE]}
      next: {<<: *small, command: echo done, depends_on: {job: {condition: service_completed_successfully}}}
    """)
    Path(".env").write_text("CODE=3")
    for flags in ((), ("-d",)):  # the second one runs the failed job again
        failed = lab.attempt("n1", "up", *flags)
        assert failed.returncode == 1
        assert b"exited with code 3" in failed.stderr.splitlines()[-1]
    assert failed.stdout == b"service shop_job restarted\n"

    Path(".env").write_text("CODE=0")
    done = lab.attempt("n1", "up")
    assert done.returncode == 0
    assert b"job.1  | last words\nshop_job.1 exited with code 0\n" in done.stderr
    assert done.stdout.endswith(b"next.1 | done\n")


@pytest.mark.long
def test_ctrl_c_stops_the_replicas_and_the_next_up_goes_on(lab):
    write("""
    services:
      web:
        <<: *small
        command: [sh, -c, 'echo x >> /data/runs; wc -l < /data/runs; exec sleep 1000']
        volumes: [data:/data]
    volumes: {data: {name: 'data-{{.Task.Slot}}'}}
    """)
    for run in (b"1", b"2"):
        with lab.background("n1", "up") as up:
            assert next(line for line in up.stdout if b"|" in line) == b"web.1 | %s\n" % run
            up.send_signal(signal.SIGINT)
            assert up.wait(60) == 130
        assert lab.json("n1", "ps") == []
    lab.ign("n1", "scale", "web=2")
    assert names(lab, "volume") == ["data-1", "data-2"]
    lab.ign("n1", "down", "-v")
    assert names(lab, "volume") == []


@pytest.mark.long
def test_names_host_paths_profiles_and_orphans(lab):
    services = """
    services:
      web: {<<: *small, command: httpd -f -p 80 -h /site, volumes: [./site:/site:ro, ./made:/made], scale: 2}
      client: {<<: *small, links: [web:site], profiles: [tools], configs: [note]}
    configs: {note: {content: 'for ${COMPOSE_PROJECT_NAME}'}}
    """
    write(services.replace("services:", "services:\n      old: *small"))
    Path("site").mkdir()
    Path("site/index.html").write_text("shared\n")
    lab.ign("n2", "up", "-d", "--profile", "tools")
    assert {vm["node"] for vm in lab.json("n1", "service", "ps", "shop_web")} == {"n2"}
    assert Path("made").is_dir()
    script = "wget -qO- http://web; wget -qO- http://site; cat /note"
    assert lab.shell("n1", "shop_client.1", script) == "shared\nshared\nfor shop"

    write(services)
    assert b"stays: shop_old; --remove-orphans" in lab.attempt("n2", "up", "-d").stderr
    assert lab.ign("n2", "up", "--dry-run", "--remove-orphans") == "service shop_old would be removed\n"
    assert "network shop_default kept" in lab.ign("n1", "down")
    assert names(lab, "service") == ["shop_old"]
