import base64
import contextlib
import json
import os

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cli.credentials import DockerConfig
from swarm.api.images import Credentials
from swarm.errors import HostError, InvalidInput
from swarm.references import DEFAULT_REGISTRY, locate, login_server, normalize_reference, registry_host

AUTH = {"auth": base64.b64encode("me:pä:ss".encode()).decode()}
MINE = Credentials(username="me", password="pä:ss")
HELPER = """#!/bin/sh
echo "$@" >>"$0.arguments"
case $1 in
store) cat >"$0.kept" ;;
erase) rm "$0.kept" ;;
get) cat "$0.kept" 2>/dev/null || { echo "credentials not found in native keychain"; exit 1; } ;;
esac
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    (tmp_path / "docker-credential-own").write_text(HELPER)
    (tmp_path / "docker-credential-own").chmod(0o755)
    return tmp_path / "config.json"


def test_short_names_lead_to_the_default_registry():
    assert locate(normalize_reference("app")) == (DEFAULT_REGISTRY, "library/app", "latest")
    assert locate(normalize_reference("a.test:5000/b/c:1")) == ("a.test:5000", "b/c", "1")
    assert registry_host(DEFAULT_REGISTRY) == f"registry-1.{DEFAULT_REGISTRY}"
    assert login_server(DEFAULT_REGISTRY) == f"https://index.{DEFAULT_REGISTRY}/v1/"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_entries_are_found_under_each_of_dockers_spellings(config, encoding):
    auths = {login_server(DEFAULT_REGISTRY): AUTH, "https://a.test/v2/": AUTH, "b.test:5000": AUTH, "?": {}}
    config.write_text(json.dumps({"auths": auths}), encoding)
    found = [
        DockerConfig().find(registry) for registry in (DEFAULT_REGISTRY, "a.test", "b.test:5000", "b.test")
    ]
    assert found == [MINE, MINE, MINE, Credentials()]


def test_logging_in_and_out_leaves_the_rest_of_the_file(config):
    others = {"auths": {"b.test": {**AUTH, "email": "x"}}, "psFormat": "table"}
    config.write_text(json.dumps(others))
    DockerConfig().store("a.test", "me", "pä:ss")
    assert json.loads(config.read_text())["auths"]["a.test"] == AUTH and config.stat().st_mode & 0o077 == 0
    assert DockerConfig().erase("a.test") and not DockerConfig().erase("a.test")
    assert json.loads(config.read_text()) == others


@pytest.mark.parametrize(
    "choice", [{"credsStore": "own"}, {"credsStore": "no", "credHelpers": {"a.test": "own"}}]
)
def test_a_helper_keeps_the_secret(config, choice):
    config.write_text(json.dumps(choice))
    assert DockerConfig().find("a.test") == Credentials()
    DockerConfig().store("a.test", "me", "pä:ss")
    assert DockerConfig().find("a.test") == MINE and json.loads(config.read_text())["auths"] == {"a.test": {}}
    DockerConfig().store("a.test", "<token>", "refresh")
    assert DockerConfig().find("a.test") == Credentials(identity_token="refresh")
    assert DockerConfig().erase("a.test") and DockerConfig().find("a.test") == Credentials()
    assert set(config.with_name("docker-credential-own.arguments").read_text().split()) == {
        "get",
        "store",
        "erase",
    }


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("{", "is not valid"),
        ('{"auths": []}', "is not valid"),
        ('{"auths": {"a.test": {"auth": "eA=="}}}', "is damaged"),
        ('{"credsStore": "absent"}', "cannot run docker-credential-absent"),
        ('{"credsStore": "../own"}', "not the name of a credential helper"),
    ],
)
def test_a_bad_file_is_named(config, content, complaint):
    config.write_text(content)
    with pytest.raises((InvalidInput, HostError), match=complaint):
        DockerConfig().find("a.test")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.binary()
    | st.text().map(lambda text: json.dumps({"auths": {"a.test": {"auth": text}, text: {}}}).encode())
)
def test_any_file_is_read_or_refused(config, content):
    config.write_bytes(content)
    with contextlib.suppress(InvalidInput):
        DockerConfig().find("a.test")
