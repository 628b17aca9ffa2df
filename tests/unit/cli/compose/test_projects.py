"""From files to one resolved project, as `ign stack config` prints it."""

import contextlib
import json
import re
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cli.compose.keys import RULES, SECTIONS, Ignored, Refused
from swarm.errors import IgniteError

REPOSITORY = Path(__file__).parents[4]
WEB = "services: {web: {image: app}}"


@pytest.mark.parametrize("name", ["ignite-compose.yml", "compose.yaml", "docker-compose.yml"])
def test_the_file_and_its_override_are_found_from_below(shop, monkeypatch, name):
    shop.write(WEB, name)
    shop.write("services: {web: {user: me}}", name.replace(".", ".override."))
    Path("below").mkdir()
    monkeypatch.chdir("below")
    assert shop.config() == {
        "name": "shop",
        "services": {"web": {"image": "app", "user": "me", "networks": {"default": {}}}},
        "networks": {"default": {}},
    }
    assert "user" not in shop.config("-c", f"../{name}")["services"]["web"]


def test_the_sources_of_a_projects_name_in_order(shop, monkeypatch):
    shop.write(WEB, "_My Shop.2/compose.yaml")
    assert shop.config("-c", "_My Shop.2/compose.yaml")["name"] == "myshop2"
    shop.write("name: ${WHICH:-Written}\nservices: {web: {image: 'app:${COMPOSE_PROJECT_NAME}'}}")
    assert shop.config()["services"]["web"]["image"] == "app:written"
    shop.write("COMPOSE_PROJECT_NAME=filed", ".env")
    assert shop.config()["name"] == "filed"
    monkeypatch.setenv("COMPOSE_PROJECT_NAME", "exported")
    assert shop.config()["name"] == "exported"
    assert shop.config("-p", "flag")["name"] == "flag"


def test_compose_file_may_come_from_the_env_file_and_a_file_from_standard_input(shop, ign):
    shop.write(WEB, "a.yml")
    shop.write("services: {web: {user: $WHO}}", "b.yml")
    shop.write("COMPOSE_FILE=a.yml:b.yml\nWHO=usual", ".env")
    shop.write("COMPOSE_FILE=a.yml:b.yml\nWHO=other", "other.env")
    assert shop.config()["services"]["web"]["user"] == "usual"
    assert shop.config("--env-file", "other.env")["services"]["web"]["user"] == "other"
    assert "user: usual" in ign("stack", "config", "-c", "-", "-c", "b.yml", stdin=WEB.encode()).out


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(shop, encoding):
    Path("compose.yaml").write_text("services:\r\n  web:\r\n    image: app\r\n    user: $WHO\r\n", encoding)
    Path(".env").write_text("WHO=zoë\r\n", encoding)
    assert shop.config()["services"]["web"]["user"] == "zoë"


def test_short_forms_become_long(shop):
    web = shop.web(
        """
        command: sh -c 'echo "a  b" $$HOME'
        ports: [22:22, 80, "0.0.0.0:7000-7001:8000-8001/udp", {target: 443, published: 8443, mode: host}]
        volumes: ["data:/data:nocopy", "./site:/site/:ro"]
        depends_on: [db]
        healthcheck: {test: exit 0, retries: "3"}
        secrets: [key, {source: key, target: other, mode: 0440}]
        labels: [a=b=c, bare]
        tty: yes
        """,
        "  db: {image: db}\nvolumes: {data: }\nsecrets: {key: {external: {name: real}}}",
    )
    udp = {"host_ip": "0.0.0.0", "mode": "ingress", "protocol": "udp"}
    assert web == {
        "image": "app",
        "command": ["sh", "-c", 'echo "a  b" $$HOME'],
        "ports": [
            {"mode": "ingress", "protocol": "tcp", "published": "22", "target": 22},
            {"mode": "ingress", "protocol": "tcp", "target": 80},
            {**udp, "published": "7000", "target": 8000},
            {**udp, "published": "7001", "target": 8001},
            {"mode": "host", "protocol": "tcp", "published": "8443", "target": 443},
        ],
        "volumes": [
            {"type": "volume", "source": "data", "target": "/data", "volume": {"nocopy": True}},
            {
                "type": "bind",
                "source": str(shop.directory / "site"),
                "target": "/site",
                "read_only": True,
                "bind": {"create_host_path": True},
            },
        ],
        "depends_on": {"db": {"condition": "service_started", "required": True}},
        "healthcheck": {"test": ["CMD-SHELL", "exit 0"], "retries": 3},
        "secrets": [
            {"source": "key", "target": "/run/secrets/key"},
            {"source": "key", "target": "/run/secrets/other", "mode": "0440"},
        ],
        "labels": {"a": "b=c", "bare": ""},
        "networks": {"default": {}},
        "tty": True,
    }


def test_the_environment_comes_from_files_then_the_service_then_the_shell(shop, monkeypatch):
    monkeypatch.setenv("SHELLS", "exported")
    shop.write("SHELLS=filed\nDOTS=filed", ".env")
    shop.write("A=first\nB=first\nC=first\nGONE=first", "first.env")
    shop.write("B=second-$A", "second.env")
    shop.write("RAW='$A'", "raw.env")
    web = shop.web("""
        env_file: [first.env, second.env, {path: absent, required: false}, {path: raw.env, format: raw}]
        environment: {C: no, SHELLS: , DOTS: ~, GONE: , VERSION: 1.10, BLANK: $ABSENT}
    """)
    assert web["environment"] == {
        "A": "first",
        "B": "second-first",
        "C": "no",
        "RAW": "'$$A'",
        "VERSION": "1.1",
        "BLANK": "",
        "SHELLS": "exported",
        "DOTS": "filed",
        "GONE": None,
    }
    assert (
        "compose.yaml:5: services.web.environment.VERSION: as in Compose, this is the number 1.1"
        in shop.warnings
    )
    assert "environment.BLANK: the variable ABSENT is not set" in shop.warnings


def test_an_env_file_sees_its_own_lines_before_an_earlier_files_and_sees_the_services(shop):
    shop.write("HOST=dev\nPORT=1", "first.env")
    shop.write("HOST=live\nURL=$HOST:$PORT/${DB:-none}", "second.env")
    web = shop.web("env_file: [first.env, second.env]\nenvironment: {DB: shop}")
    assert web["environment"]["URL"] == "live:1/shop"
    shop.write_web("working_dir: /$URL")
    web = shop.config("--env-file", "first.env", "--env-file", "second.env")["services"]["web"]
    assert web["working_dir"] == "/live:1/none"


def test_an_override_file_merges_by_the_specifications_rules(shop):
    shop.write("""
        services:
          web:
            build: {context: web, args: [A=1]}
            command: [a, b]
            environment: [KEPT=1, CHANGED=1, DROPPED=1, command=1]
            ports: [80:80, 81:81]
            tmpfs: /a:size=1m
            volumes: [./one:/data, ./logs:/logs]
            labels: {old: x}
            devices: [/dev/fuse]
            networks: {command: {aliases: [a]}}
          gone: {image: app}
        networks: {command: }
    """)
    shop.write(
        """
        services:
          web:
            build: {target: test}
            command: c
            environment: {CHANGED: 2, DROPPED: !reset null}
            ports: [81:81, 82:82]
            tmpfs: [/a:size=2m]
            volumes: [./two:/data]
            labels: !override {new: x}
            devices: !reset []
            networks: [command]
          gone: !reset
        """,
        "elsewhere/more.yaml",
    )
    services = shop.config("-c", "compose.yaml", "-c", "elsewhere/more.yaml")["services"]
    (web,) = services.values()
    assert web["build"] == {"context": str(shop.directory / "web"), "args": {"A": "1"}, "target": "test"}
    assert (web["command"], web["labels"], web["tmpfs"]) == (["c"], {"new": "x"}, ["/a:size=2m"])
    assert web["environment"] == {"KEPT": "1", "CHANGED": "2", "command": "1"}
    assert [port["target"] for port in web["ports"]] == [80, 81, 82]
    assert [each["source"] for each in web["volumes"]] == [str(shop.directory / n) for n in ("two", "logs")]
    assert web["networks"] == {"command": {"aliases": ["a"]}}


def test_what_an_extension_holds_has_no_meaning_until_it_is_merged_in(shop):
    shop.write("""
        x-common: &common {image: app, ports: [80:80], secrets: [key], tmpfs: [/run]}
        services: {web: {<<: *common}}
        secrets: {key: {environment: KEY}}
    """)
    web = shop.config("-c", "compose.yaml", "-c", "compose.yaml")["services"]["web"]
    assert [len(web[key]) for key in ("ports", "secrets", "tmpfs")] == [1, 1, 1]


def test_extends_reaches_across_files_each_with_its_own_paths(shop):
    shop.write("services: {root: {build: ., env_file: a.env, user: root}}", "lib/deep/root.yml")
    shop.write("FROM=deep", "lib/deep/a.env")
    shop.write(
        "services: {base: {extends: {file: deep/root.yml, service: root}, ports: [80]}, unused: {pid: host}}",
        "lib/base.yml",
    )
    shop.write("""
        services:
          web: {extends: {file: lib/base.yml, service: base}, user: me}
          twin: {extends: web, ports: !reset []}
    """)
    web, twin = map(shop.config()["services"].get, ("web", "twin"))
    assert web["build"] == {"context": str(shop.directory / "lib/deep")}
    assert (web["environment"], web["user"], len(web.pop("ports"))) == ({"FROM": "deep"}, "me", 1)
    assert twin == web


def test_an_included_project_has_its_own_directory_and_variables(shop):
    shop.write("services: {db: {build: {target: $STAGE}, volumes: [data:/d]}}\nvolumes: {data: }", "db/c.yml")
    shop.write("STAGE=last", "db/.env")
    shop.write("include: [db/c.yml]\nservices: {web: {image: app, depends_on: [db]}}")
    assert shop.config()["services"]["db"]["build"] == {
        "context": str(shop.directory / "db"),
        "target": "last",
    }
    shop.write("include: [db/c.yml]\nservices: {db: {image: app}}")
    assert shop.refusal().startswith("compose.yaml:2: services.db: db/c.yml defines it too")


def test_profiles(shop, monkeypatch):
    shop.write("""
        services:
          web: {image: app, depends_on: {debug: {condition: service_started, required: false}}}
          debug: {image: app, profiles: [debug, all]}
          gpu: {image: app, profiles: [gpu], gpus: all}
    """)
    assert shop.config()["services"] == {"web": {"image": "app", "networks": {"default": {}}}}
    assert list(shop.config("--profile", "debug")["services"]["web"]["depends_on"]) == ["debug"]
    monkeypatch.setenv("COMPOSE_PROFILES", "other,all")
    assert list(shop.config()["services"]) == ["debug", "web"]
    assert "gpus: it is not supported" in shop.refusal("stack", "config", "--profile", "*")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("imgae: x", "4: services.web.imgae: there is no such key; did you mean image?"),
        ("healthcheck.test: x", "4: services.web.healthcheck.test: there is no such key"),
        ("volume_encryption: true", "4: services.web.volume_encryption: it is not supported"),
        ("vm:\n  volume_encryption: true", "5: services.web.vm.volume_encryption: it is not supported"),
        ("memory: 512", "4: services.web.memory: it is not supported"),
        ("ports:\n- 80\n- 99999:80", "6: services.web.ports[1]: invalid value '99999:80'"),
        ("ports: [127.0.0.1:80:80]", "4: services.web.ports[0].host_ip: '127.0.0.1' is not supported"),
        ("ports: ['[::1]:80:80']", "4: services.web.ports[0].host_ip: '::1' is not supported"),
        ("ports: 80", "4: services.web.ports: write a list"),
        ("ports: [80:80, 80:81]", "4: services.web.ports: port 80 is published twice"),
        ("environment:\n- A: b", "5: services.web.environment[0]: write one value"),
        ("env_file: absent", "4: services.web.env_file: cannot read absent"),
        ("user: ${WHO:?say who}", "4: services.web.user: the variable WHO is required: say who"),
        ("command: echo 'a", "4: services.web.command: invalid value"),
        ("hostname: a b", "4: services.web.hostname: invalid hostname 'a b'"),
        ("restart: sometimes", "4: services.web.restart: invalid value 'sometimes'"),
        ("vm: {memory: 64m}", "4: services.web.vm.memory: memory, in MiB, must be between 128"),
        (
            "scale: 2\ndeploy: {replicas: 3}",
            "5: services.web.deploy.replicas: it contradicts services.web.scale",
        ),
        ("network_mode: host", "4: services.web.network_mode: 'host' is not supported"),
        ("networks: [back]", "4: services.web.networks[0]: 'back' is not defined"),
        ("volumes: [data:/data]", "4: services.web.volumes[0]: 'data' is not defined"),
        ("volumes: [/var/run/docker.sock:/s]", "4: services.web.volumes[0]: it is not supported"),
        ("depends_on: [db]", "4: services.web.depends_on[0]: the service 'db' is not part of the project"),
        ("depends_on: [web]", "4: services.web.depends_on[0]: there is a dependency cycle, web -> web"),
        ("extends: web", "4: services.web.extends: services extend one another in a circle"),
        ("extends: {file: compose.yaml, service: web}", "4: services.web.extends: services extend one"),
        ("build: {platforms: [linux/arm64]}", "4: services.web.build.platforms: it is not supported"),
        ("build: https://example.invalid/a.git", "4: services.web.build.context: a remote context"),
    ],
)
def test_an_error_gives_the_file_the_line_and_the_key(shop, keys, message):
    shop.write_web(keys)
    assert shop.refusal().startswith(f"compose.yaml:{message}")


@pytest.mark.parametrize("keys", ["user: $GONE:$GONE", "volumes: [$GONE:/data]", "ports: ['80:$GONE']"])
def test_an_error_names_the_variable_that_is_not_set(shop, keys):
    shop.write_web(keys)
    assert shop.refusal().endswith("(the variable GONE is not set)")


def test_empty_text_asks_for_the_default(shop):
    web = shop.web(
        """
        platform: ${PLATFORM:-}
        restart: ""
        network_mode: ""
        build: {dockerfile: ""}
        depends_on: {db: {condition: ""}}
        """,
        "  db: {image: db}\nvolumes:",
    )
    assert set(web) == {"image", "networks", "build", "depends_on"}
    assert (set(web["build"]), web["depends_on"]["db"]["condition"]) == ({"context"}, "service_started")


def test_a_build_for_several_platforms_is_done_for_this_one(shop):
    shop.web("build: {platforms: [linux/amd64, linux/arm64]}")
    assert "services.web.build.platforms[1]: it is ignored" in shop.warnings


def test_what_is_harmless_gets_a_warning_and_what_asks_for_nothing_gets_none(shop):
    web = shop.web("logging: {driver: syslog}\nread_only: false\ndevices: []\nx-mine: {any: thing}")
    assert set(web) == {"image", "networks"}
    assert re.fullmatch(
        r"ign: warning: compose.yaml:4: services.web.logging: it is ignored: .*\n", shop.warnings
    )


@pytest.mark.parametrize("rest", [" && run", "; run", " 2>&1", ">log", " | tee it's", " &"])
def test_a_command_that_expects_a_shell_ends_early_with_a_warning(shop, rest):
    assert shop.web(f"command: make -j2{rest}")["command"] == ["make", "-j2"]
    assert "services.web.command: no shell runs it" in shop.warnings


def test_a_command_is_split_as_compose_splits_it(shop):
    web = shop.web_request(r"""command: sh -c "echo \$$HOME \"a\" && b\n" '\$$|' \; a"" '' """)
    assert web.command == ("sh", "-c", 'echo $HOME "a" && b\n', r"\$|", ";", "a", "")


def test_projects_that_never_end_are_refused(shop):
    assert "name one with -f" in shop.refusal()
    assert "larger than 1024 KiB" in shop.refusal("stack", "config", "-c", "/dev/zero")
    shop.write("include: [compose.yaml]")
    assert "in a circle" in shop.refusal()
    shop.write("services:\n" + "".join(f"  s{n}: {{extends: s{n + 1}}}\n" for n in range(100)))
    assert "a chain of more than 32" in shop.refusal()
    shop.write_web("ports: [1-65535, 1-65535/udp]")
    assert "expands to more than" in shop.refusal()
    for level in range(25):
        shop.write(f"include: [{level + 1}.yml, {level + 1}.yml]", f"{level}.yml")
    shop.write("{}", "25.yml")
    assert "expands to more than" in shop.refusal("stack", "config", "-c", "0.yml")


_SCALARS = st.sampled_from(
    [None, "", "a", "web", "/a", "a:/b", "80:80", "1s", "$", "\0", 0, -1, 1.5, 10**30, True]
)
_VALUES = st.recursive(
    _SCALARS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("a*"), inner, max_size=1),
)


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(sorted(RULES)), _VALUES)
def test_any_value_under_any_key_is_taken_or_refused(shop, key, value):
    parts = key.split(".")
    for depth in reversed(range(len(parts))):
        is_item = parts[depth] == "*" and getattr(RULES[".".join(parts[:depth])], "name", "") == "LIST"
        value = [value] if is_item else {"web" if parts[depth] == "*" else parts[depth]: value}
    shop.write("services: {web: {image: app}}\n---\n" + json.dumps(value))
    with contextlib.suppress(IgniteError):
        shop.request()


def test_the_manual_lists_every_key_with_what_becomes_of_it():
    manual = (REPOSITORY / "docs" / "compose.md").read_text().partition("\n## Keys\n")[2]
    listed = {}
    for section in manual.split("\n### ")[1:]:
        prefixes = [f"{path}." for path in re.findall("`(.*?)`", section.partition("\n")[0])] or [""]
        for keys, outcome in re.findall(r"^\| (`.*?) \| (\w+)", section, re.MULTILINE):
            listed |= {prefix + key: outcome for prefix in prefixes for key in re.findall("`(.*?)`", keys)}
    outcomes = {Ignored: "warning", Refused: "error"}
    leaves = {key for key in RULES if not any(other.startswith(f"{key}.") for other in RULES)}
    assert listed == {key: outcomes.get(type(RULES[key]), "honoured") for key in leaves}


def test_no_key_has_two_rules():
    counts = (
        len(prefixes) * len(keys.split()) for prefixes, rules in SECTIONS.items() for keys in rules.values()
    )
    assert sum(counts) == len(RULES)
