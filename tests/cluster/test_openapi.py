"""The agent against its own OpenAPI description, with requests that schemathesis makes up."""

import contextlib
import http.client
import json
import socket
import urllib.parse
from pathlib import Path

import jsonschema_rs
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from swarm.host.sockets import short_socket_path
from tests.harness.lab import IMAGE, SMALL, running_lab

PATIENCE = 3  # some routes answer only when something happens
NOWHERE = "127.0.0.1:9"
# Last, since they take away what the others are about.
ENDINGS = ("/swarm/leave", "/swarm/restore", "/swarm/recover")
EXISTING = {"vm": "pet", "service": "web", "node": "self", "network": "net", "volume": "data", "file": "file"}
EXISTING |= {"image": IMAGE, "stack": "stack", "snapshot": "pet@snap:1"}
for media_type in ("application/x-tar", "application/vnd.ignite.snapshot"):
    schemathesis.serializer.alias(media_type, "application/octet-stream")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with running_lab(tmp_path_factory.mktemp("openapi"), "--nodes", "1") as lab:
        with (lab.home("n1") / "ignited.toml").open("a") as config:
            config.write("\n[vm]\ntotal_memory_mib = 1024\n")  # so that made-up services stay small
        lab.stop_agent("n1")
        lab.control("start", "n1")
        lab.load_sample_image()
        lab.ign("n1", "run", "-d", "--name", "pet", *SMALL, IMAGE)
        lab.ign("n1", "snapshot", "pet")
        lab.ign("n1", "service", "create", "--name", "web", *SMALL, IMAGE)
        for words in (
            "network create net",
            "volume create data",
            "secret create file -",
            "config create file -",
        ):
            lab.ign("n1", *words.split(), stdin=b"x")
        assert (
            lab.request("n1", "POST", "/stacks", {"name": "stack", "volumes": [{"name": "own"}]}).status
            == 200
        )
        yield lab


def kept_at_home(path, body):
    """What would make the agent call another machine names a closed port of its own instead."""
    if not isinstance(body, dict):
        return body
    if path.endswith(("/join", "/pull", "/push", "/login")):
        homely = {"address": NOWHERE, "registry": NOWHERE, "image": f"{NOWHERE}/x", "name": f"{NOWHERE}/x"}
        return {
            key: homely.get(key, value) if isinstance(value, str) else value for key, value in body.items()
        }
    return {
        key: value % 3 if key == "replicas" and type(value) is int and value < 10**5 else value
        for key, value in body.items()
    }


def send(lab, case, path_values, body):
    """None if the answer is still to come."""
    quoted = {name: urllib.parse.quote(str(value), safe="%") for name, value in path_values.items()}
    target = f"/api/v1{case.path.format(**quoted)}?{urllib.parse.urlencode(case.query or {}, doseq=True)}"
    content = body if isinstance(body, bytes) else json.dumps(body, default=lambda _: None).encode()
    with contextlib.closing(http.client.HTTPConnection("ignite")) as connection:
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.settimeout(PATIENCE)
        with short_socket_path(Path(lab.nodes["n1"]["socket"])) as address:
            connection.sock.connect(address)
        with contextlib.suppress(TimeoutError):
            connection.request(case.method.upper(), target, content)
            response = connection.getresponse()
            is_json = response.getheader("Content-Type", "").startswith("application/json")
            return response.status, json.loads(response.read()) if is_json else None
    return None


def fuzz(lab, description, operation, examples):
    declared = description["paths"][operation.path][operation.method.lower()]["responses"]
    validators = {
        status: jsonschema_rs.validator_for({**content["schema"], "components": description["components"]})
        for status, response in declared.items()
        if (content := response.get("content", {}).get("application/json"))
    }
    modes = [operation.as_strategy(generation_mode=mode) for mode in schemathesis.GenerationMode]
    statuses = set()

    @settings(max_examples=examples, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
    @given(case=st.one_of(modes), is_real=st.booleans())
    def check(case, is_real):
        path_values, body = dict(case.path_parameters or {}), case.body
        if is_real and not operation.path.endswith("/wait"):
            path_values = {name: EXISTING.get(name, value) for name, value in path_values.items()}
            body = (
                {**body, **{k: EXISTING[k] for k in EXISTING.keys() & body}}
                if isinstance(body, dict)
                else body
            )
        if answer := send(lab, case, path_values, kept_at_home(operation.path, body)):
            status, content = answer
            statuses.add(status)
            assert status != 500, content
            assert status >= 400 or str(status) in declared
            if content is not None:
                validators[str(status) if status < 400 else "default"].validate(content)

    check()
    return statuses


@pytest.mark.long
@pytest.mark.timeout(900)
def test_no_request_yields_a_500_and_every_answer_is_as_described(lab):
    description = lab.get("n1", "/openapi.json")
    schema = schemathesis.openapi.from_dict(description)
    schema.validate()
    operations = [result.ok() for result in schema.get_all_operations()]
    operations.sort(
        key=lambda each: (each.path in ENDINGS, each.method.upper() == "DELETE", each.method.upper() != "GET")
    )
    failures, answered = [], 0
    for operation in operations:
        try:
            answered += any(status < 400 for status in fuzz(lab, description, operation, examples=30))
        except Exception as error:
            failures.append(
                f"{operation.label}: {error!r}"[:500] + "".join(getattr(error, "__notes__", ()))[:700]
            )
    assert not failures, "\n".join(failures)
    assert answered > len(operations) / 2
