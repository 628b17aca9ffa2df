"""Networks, volumes, secrets, configs, nodes and events."""

import base64
import json

import msgspec
import pytest

from swarm.api import Problem
from swarm.api.cluster import Event, JoinRequest, UnlockKey
from swarm.api.files import FileRequest, FileView
from swarm.api.networks import ConnectRequest, NetworkRequest, NetworkView
from swarm.api.nodes import NodeUpdateRequest
from swarm.api.volumes import VolumeRequest, VolumeView
from tests.unit.cli.mock_agent import TIME

BASICS = {"id": "abc", "name": "thing", "created": TIME, "labels": {}}
FILE = FileView(**BASICS, used_by=("web",))
VIEWS = {
    "network": NetworkView(
        **BASICS, subnet="10.1.0.0/24", gateway="10.1.0.1", internal=False, vms={}, services={}
    ),
    "volume": VolumeView(**BASICS, size_mib=1024, state="new", node=None, used_by=None),
    "secret": FILE,
    "config": FILE,
}


@pytest.mark.parametrize("kind", VIEWS)
def test_each_kind_is_listed_inspected_and_removed_also_by_dockers_aliases(ign, agent, kind):
    agent.on(f"GET /{kind}s", [VIEWS[kind]])
    agent.on(f"GET /{kind}s/thing", VIEWS[kind])
    agent.on(f"DELETE /{kind}s/thing", None)
    assert "thing" in ign(kind, "list").out.splitlines()[1].split()
    assert ign(kind, "ls", "-q").out == ("thing\n" if kind == "volume" else "abc\n")
    assert ign(kind, "ls", "--json") == ign(kind, "inspect", "thing") == ign("inspect", "thing")
    assert ign(kind, "remove", "absent", "thing")[:2] == (1, "thing\n")


@pytest.mark.parametrize("kind", ["network", "volume"])
def test_force_forgives_only_absence(ign, agent, kind):
    agent.on(f"DELETE /{kind}s/busy", Problem("conflict", "in use"))
    assert ign(kind, "rm", "-f", "absent") == (0, "", "")
    assert ign(kind, "rm", "-f", "busy") == (1, "", "ign: in use\n")


def test_a_network_is_created_with_the_line_that_swarm_users_know(ign, agent):
    agent.on("POST /networks", VIEWS["network"])
    flags = "-d overlay --attachable --opt encrypted --internal --subnet 10.1.0.0/24 --label a=b"
    assert ign("network", "create", *flags.split(), "back") == (0, "abc\n", "")
    expected = NetworkRequest(name="back", subnet="10.1.0.0/24", internal=True, labels={"a": "b"})
    assert agent.sent("POST /networks", NetworkRequest) == expected
    assert "invalid --driver 'macvlan'" in ign("network", "create", "-d", "macvlan", "back").err


def test_connecting_and_disconnecting(ign, agent):
    ign("network", "connect", "--alias", "a,b", "--ip", "10.1.0.9", "back", "db")
    ign("network", "disconnect", "back", "db")
    assert [
        agent.sent(f"POST /networks/back/{verb}", ConnectRequest) for verb in ("connect", "disconnect")
    ] == [
        ConnectRequest(vm="db", aliases=("a", "b"), ip="10.1.0.9"),
        ConnectRequest(vm="db"),
    ]


def test_creating_a_volume_prints_its_name(ign, agent):
    agent.on("POST /volumes", VIEWS["volume"])
    assert ign("volume", "create", "--size", "2g").out == "thing\n"
    assert agent.sent("POST /volumes", VolumeRequest) == VolumeRequest(size_mib=2048)


@pytest.mark.parametrize("kind", ["secret", "config"])
def test_a_file_is_stored_byte_for_byte(ign, agent, tmp_path, kind):
    agent.on(f"POST /{kind}s", FILE)
    (tmp_path / "file").write_bytes(data := b"\xef\xbb\xbf \0\xff\r\n\n")
    for source in (tmp_path / "file", "-"):
        assert ign(kind, "create", "-l", "a=b", "key", source, stdin=data) == (0, "abc\n", "")
        assert agent.sent(f"POST /{kind}s", FileRequest) == FileRequest(
            name="key", data=data, labels={"a": "b"}
        )


def test_a_secret_that_is_empty_huge_or_typed_in_place_of_its_file_is_refused_and_not_shown(ign, agent):
    assert "is empty" in ign("secret", "create", "key", "-").err
    assert "too large" in ign("secret", "create", "key", "-", stdin=bytes(2 << 20)).err
    code, _, error = ign("secret", "create", "key", "hunter2")
    assert (code, "hunter2" in error, agent.requests) == (1, False, [])


def test_a_pretty_config_shows_its_text(ign, agent):
    agent.on("GET /configs/c", {**BASICS, "data": base64.b64encode(b"a\n\x1b[2Jb\n").decode()})
    assert ign("config", "inspect", "--pretty", "c").out.endswith("Data:\n  a\n   [2Jb\n")


def test_node_labels(ign, agent):
    ign("node", "update", "--label-add", "zone=east", "--label-add", "ssd", "--label-rm", "old", "n2")
    expected = NodeUpdateRequest(label_add={"zone": "east", "ssd": ""}, label_rm=("old",))
    assert agent.sent("POST /nodes/n2/update", NodeUpdateRequest) == expected
    assert ign("node", "update", "n2").code == 125


def test_ready_waits_for_the_node_only_if_given_time(ign, agent):
    behind = Problem("unavailable", "it is behind")
    agent.on("GET /ready", behind, behind, {})
    assert ign("ready") == (1, "", "ign: it is behind\n")
    assert ign("ready", "--timeout", "1m") == (0, "", "")


def test_a_join_token_can_come_from_a_file(ign, agent, tmp_path):
    (tmp_path / "token").write_bytes("TOKEN\r\n".encode("utf-8-sig"))
    ign("swarm", "join", "n1", "--token-file", tmp_path / "token")
    assert agent.sent("POST /swarm/join", JoinRequest).token == "TOKEN"
    assert ign("swarm", "join", "n1").code == 125


def test_the_unlock_key_is_taken_from_standard_input_and_never_from_an_argument(ign, agent):
    agent.on("GET /swarm/unlock-key", UnlockKey(key="KEY"))
    agent.on("POST /swarm/unlock", None)
    assert (ign("swarm", "unlock", "KEY").code, ign("swarm", "unlock").code, agent.requests) == (125, 1, [])
    assert ign("swarm", "unlock", stdin=ign("swarm", "unlock-key", "-q").out.encode("utf-16")).code == 0
    assert agent.sent("POST /swarm/unlock", UnlockKey).key == "KEY"


@pytest.mark.parametrize("secrets", [[], [FILE]])
def test_a_backup_mentions_the_unlock_key_only_if_there_are_secrets(ign, agent, secrets):
    agent.on("GET /secrets", secrets)
    agent.on("GET /swarm/backup", b"archive")
    code, out, error = ign("swarm", "backup")
    assert (code, out, "unlock-key" in error) == (0, "archive", bool(secrets))


EVENTS = [
    Event(time=TIME, type="service", action="update", id="s1", name="web"),
    Event(time=TIME, type="vm", action="stop", id="v1", name="web.1", reason="why", node="n2", service="web"),
    Event(time=TIME, type="node", action="down", id="a1", name="n3"),
]


def test_events_are_lines_of_text_or_of_json_and_can_be_filtered(ign, agent):
    agent.on("GET /events?since=5.000000&until=6.500000", msgspec.json.Encoder().encode_lines(EVENTS))
    span = ("events", "--since", "5", "--until", "6.5")
    assert ign(*span, "-f", "type=container") == (
        0,
        f"{TIME} vm stop v1 (name=web.1, node=n2, service=web): why\n",
        "",
    )
    lines = ign(*span, "--json", "-f", "service=web").out.splitlines()
    assert [json.loads(line)["name"] for line in lines] == ["web", "web.1"]


def test_a_stream_of_events_that_breaks_off_is_a_failure(ign, agent):
    agent.on(
        "GET /events", msgspec.json.Encoder().encode_lines([EVENTS[0], Problem("unavailable", "too slow")])
    )
    code, out, error = ign("events")
    assert (code, out.count("\n"), error) == (1, 1, "ign: too slow\n")
