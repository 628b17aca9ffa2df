import shlex
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cli.commands.service_changes import parse_scale
from cli.output import port_list
from cli.syntax.grants import parse_grant
from cli.syntax.moments import parse_moment
from cli.syntax.mounts import parse_mount, parse_tmpfs, parse_volume
from cli.syntax.networks import parse_network
from cli.syntax.placement import parse_preference
from cli.syntax.ports import parse_ports
from cli.syntax.processes import parse_restart, parse_signal, parse_words
from cli.syntax.quantities import (
    parse_bandwidth,
    parse_capacity,
    parse_count,
    parse_duration,
    parse_millicpus,
    parse_ratio,
    parse_size,
)
from cli.syntax.variables import parse_label, parse_variable, read_env_file
from swarm.errors import InvalidInput
from swarm.specs import FileGrant, Mount, NetworkUse, Port, RestartPolicy

GOOD = {
    parse_capacity: {
        "512": 512,
        "512m": 512,
        " 512 MiB ": 512,
        "2G": 2048,
        "1.5gb": 1536,
        "1t": 1 << 20,
        "1025k": 2,
        "1048577b": 2,
        "536870912": 512,
    },
    parse_size: {"512": 1, "0": 0, "64m": 64},
    parse_bandwidth: {
        "0": 0,
        "50m": 50 << 20,
        "50MB/s": 50 << 20,
        "50MBps": 50 << 20,
        "1.5GiB": 3 << 29,
        "4096": 4096,
        "100mbit": 12_500_000,
        "100Mbps": 12_500_000,
        "1 Gbit/s": 125_000_000,
        "0.5": 1,
        "1bit": 1,  # 0 would mean that there is no limit
    },
    parse_duration: {"90": 90, ".5s": 0.5, "300ms": 0.3, "1m30s": 90, "1h1m1s500ms": 3661.5, "5000us": 0.005},
    parse_count: {"0": 0, " 12 ": 12},
    parse_ratio: {"0": 0, ".2": 0.2, "1": 1},
    parse_millicpus: {"2": 2000, ".5": 500, "0.0001": 1},
    parse_ports: {
        "8080:80": [Port(published=8080, target=80)],
        "0.0.0.0:1:2/TCP": [Port(published=1, target=2)],
        "53/udp": [Port(published=0, target=53, protocol="udp")],
        "80-81": [Port(published=0, target=80), Port(published=0, target=81)],
        "90-91:80-81": [Port(published=90, target=80), Port(published=91, target=81)],
        "target=80": [Port(published=0, target=80)],
        "mode=host,published=1,target=2,protocol=udp": [
            Port(published=1, target=2, protocol="udp", mode="host")
        ],
    },
    parse_volume: {
        "/cache": [Mount(type="anonymous", target="/cache")],
        "data:/data/": [Mount(type="volume", source="data", target="/data")],
        "data:/d:ro,nocopy": [Mount(type="volume", source="data", target="/d", read_only=True, no_copy=True)],
        "/srv/a,b:/www:rw,cached": [Mount(type="bind", source="/srv/a,b", target="/www")],
    },
    parse_mount: {
        "dst=/cache": [Mount(type="anonymous", target="/cache")],
        "src=data,dst=/d,volume-size=1g": [Mount(type="volume", source="data", target="/d", size_mib=1024)],
        'type=bind,"source=/a,b:c",target=/d,ro': [
            Mount(type="bind", source="/a,b:c", target="/d", read_only=True)
        ],
        "Type=tmpfs,destination=/t,readonly=false,tmpfs-size=1048576": [
            Mount(type="tmpfs", target="/t", size_mib=1)
        ],
    },
    parse_tmpfs: {
        "/run": [Mount(type="tmpfs", target="/run")],
        "/run:mode=1777": [Mount(type="tmpfs", target="/run")],
        "/run:rw,size=65536k": [Mount(type="tmpfs", target="/run", size_mib=64)],
    },
    parse_grant: {
        "key": FileGrant(source="key"),
        "src=a,target=b,uid=1,gid=2,mode=0400": FileGrant(source="a", target="b", uid=1, gid=2, mode=0o400),
    },
    parse_network: {
        "back": NetworkUse(name="back"),
        "bridge": NetworkUse(name="default"),
        "name=back,alias=a,alias=b": NetworkUse(name="back", aliases=("a", "b")),
    },
    parse_preference: {"spread=node.labels.zone": "node.labels.zone"},
    parse_signal: {"9": 9, "hup": 1, "SIGTERM": 15, "SIGRTMIN+3": 37, "RTMAX": 64},
    parse_restart: {
        "no": None,
        "unless-stopped": RestartPolicy(),
        "on-failure:3": RestartPolicy(condition="on-failure", max_attempts=3),
    },
    parse_words: {"": (), "sh -c 'echo $A' #1": ("sh", "-c", "echo $A", "#1")},
    parse_label: {"a": ("a", ""), "a=b=c": ("a", "b=c")},
    parse_variable: {"A=": ["A="], "A= b=c": ["A= b=c"]},
    parse_moment: {"86400.5": 86400.5, "1970-01-02T01:00:00+01:00": 86400, "1970-01-02T00:00:00Z": 86400},
    parse_scale: {"web=3": ("web", 3), "web=0": ("web", 0)},
}
BAD = {
    parse_capacity: ["", "m", "-1g", "1e3", "1,5g", "2x", "٣g", "9" * 5000],
    parse_bandwidth: ["", "fast", "-5m", "nan", "10 m b"],
    parse_duration: ["", "s", "-1s", "1d", "1m30", "inf"],
    parse_count: ["", "-1", "1.0", "1_0", "9" * 18],
    parse_ratio: ["1.1", "20%", "nan"],
    parse_millicpus: ["-1", "500m"],
    parse_ports: [
        *(
            "",
            "80:",
            "0",
            "80:80/",
            "80:80/sctp",
            "127.0.0.1:80:80",
            "[::1]:80:80",
            "80-81:80",
            "81-80",
            "0-1:1-2",
        ),
        *("65536:1", "published=80", "target=80,mode=mesh", "target=80,name=web"),
    ],
    parse_volume: [
        "",
        "data",
        "a:b",
        "a:/",
        ":/b",
        "/a:ro",
        "a/b:/c",
        "a:/b:z",
        "a:/b:ro,rw",
        "/a:/b:nocopy",
    ],
    parse_mount: [
        *("", "src=a", "dst=/a,ro", "type=bind,dst=/a", "type=tmpfs,src=a,dst=/a", "type=npipe,dst=/a"),
        *("src=a,dst=/a,volume-driver=nfs", "src=a,dst=/a,tmpfs-size=1m", "src=a,dst=/a,ro=maybe", '"dst=/a'),
    ],
    parse_tmpfs: ["run", "/run:size=lots", "/run:uid=5", "/run:mode=700"],
    parse_grant: ["", "target=a", "src=a,mode=999", "src=a,uid=root", "src=a,owner=1"],
    parse_network: ["", "host", "container:db", "alias=a", "name=a,ip6=::1"],
    parse_preference: ["node.labels.zone", "pack=node.labels.zone", "spread="],
    parse_signal: ["", "0", "65", "-9", "SIG", "NOPE"],
    parse_restart: ["", "yes", "always:3", "on-failure:", "on-failure:-1"],
    parse_words: ["'open", "a\\"],
    parse_label: ["", "=a"],
    parse_variable: ["=a"],
    parse_moment: ["", "yesterday", "2025-13-01"],
    parse_scale: ["web", "=3", "web=", "web=-1", "web=1.5", "web=30001", "a=b=1"],
}
PIECES = [
    *("0", "15", "9" * 18, "/s", "/tcp", "\u212a", "\u017f", "bit", "ps", "==", "0001-01-01", "on-failure"),
    *("target=", "dst=/a", "src=", "type=bind", "type=tmpfs", "name=", "mode=", "size=", "ro", "spread="),
    *"bBkmgtish. :=,-/\"'\\\n\r\0\x1c",
]


@pytest.mark.parametrize("parse", GOOD)
def test_what_users_write(parse):
    assert {text: parse(text) for text in GOOD[parse]} == GOOD[parse]


@pytest.mark.parametrize("parse", BAD)
def test_mistakes_are_refused(parse):
    for text in BAD[parse]:
        with pytest.raises(InvalidInput):
            pytest.fail(f"{text!r} gave {parse(text)}")


@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=6).map("".join))
def test_any_text_gives_a_value_or_one_line(text):
    for parse in GOOD:
        try:
            parse(text)
        except InvalidInput as error:
            assert str(error).isprintable()


@given(st.integers(6, 1 << 24))
def test_every_spelling_of_a_quantity_gives_that_quantity(number):
    assert {parse_capacity(text) for text in (f"{number}m", f"{number << 10}k", f"{number << 20}")} == {
        number
    }
    assert parse_bandwidth(f"{8 * number}bit") == parse_bandwidth(f"{number}") == number
    assert parse_duration(f"{number // 3600}h{number // 60 % 60}m{number % 60}s") == number
    assert parse_millicpus(f"{number // 1000}.{number % 1000:03}") == number


@given(st.integers(1, 65000), st.integers(1, 65000), st.integers(1, 20), st.sampled_from(["tcp", "udp"]))
def test_a_range_of_ports_reads_the_same_in_both_syntaxes_and_is_listed_as_written(
    first, target, more, protocol
):
    outer, inner = f"{first}-{first + more}", f"{target}-{target + more}"
    ports = parse_ports(f"{outer}:{inner}/{protocol}")
    assert ports == parse_ports(f"published={outer},target={inner},protocol={protocol}")
    assert len(ports) == more + 1
    assert port_list(reversed(ports)) == f"*:{outer}->{inner}/{protocol}"


@given(st.text(st.characters(exclude_characters="/.\r\n\0"), min_size=1))
def test_any_file_name_can_be_mounted_and_granted_if_it_is_quoted(name):
    quoted = name.replace('"', '""')
    assert parse_mount(f'type=bind,"src=/{quoted}","dst=/{quoted}"') == [
        Mount(type="bind", source=f"/{name}", target=f"/{name}")
    ]
    assert parse_grant(f'src=a,"target={quoted}"').target == name


@given(st.lists(st.text()))
def test_quoted_words_come_back(words):
    assert parse_words(shlex.join(words)) == tuple(words)


def test_a_relative_host_path_starts_from_the_working_directory(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    sources = [parse_volume(f"{path}:/a")[0].source for path in (".", "./site", "../site")]
    assert sources == [str(tmp_path), f"{tmp_path}/site", f"{tmp_path.parent}/site"]


def test_a_length_of_time_counts_back_from_now(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1000)
    assert [parse_moment(text) for text in ("10m", "0s", "1h")] == [400, 1000, 0]


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_an_env_file_follows_dockers_rules_however_it_was_saved(tmp_path, monkeypatch, encoding, newline):
    monkeypatch.setenv("GIVEN", "a=b")
    monkeypatch.delenv("MISSING", raising=False)
    lines = ["A=café", "", "  # note", '\tB="quoted" # kept ', "GIVEN", "MISSING", "EMPTY=", "C=$A"]
    (tmp_path / "env").write_bytes(newline.join(lines).encode(encoding))
    assert read_env_file(tmp_path / "env") == ["A=café", 'B="quoted" # kept ', "GIVEN=a=b", "EMPTY=", "C=$A"]


@pytest.mark.parametrize("line", [b"export A=hunter2", b"A =hunter2", b"=hunter2", b"A=hunter2\xe9"])
def test_a_bad_line_of_an_env_file_is_named_by_number_and_never_shown(tmp_path, line):
    (tmp_path / "env").write_bytes(b"OK=1\n" + line)
    with pytest.raises(InvalidInput, match="line 2") as caught:
        read_env_file(tmp_path / "env")
    assert "hunter2" not in str(caught.value)


@given(st.binary() | st.text().map(str.encode))
def test_any_env_file_gives_variables_or_one_line(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "any.env").write_bytes(content)
    try:
        assert all(variable.find("=") > 0 for variable in read_env_file(path))
    except InvalidInput as error:
        assert str(error).isprintable()
