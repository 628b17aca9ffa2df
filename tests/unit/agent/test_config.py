import codecs
import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.config import (
    MAX_FILE_BYTES,
    Config,
    NetworkConfig,
    SwarmConfig,
    VmConfig,
    load_config,
    parse_config,
)
from agent.membership.newcomer import split_address
from swarm.api import DEFAULT_JOIN_PORT
from swarm.errors import InvalidInput

SAMPLE = """\
# Zürich, rack 4
name = "n1"
data_dir = "/srv/données"

[network]
join_port = 7000
resolvers = ["192.0.2.53"]

[vm]
accelerator = "tcg"

[swarm]
node_timeout = 5
"""
EXPECTED = Config(
    name="n1",
    data_dir=Path("/srv/données"),
    network=NetworkConfig(join_port=7000, resolvers=("192.0.2.53",)),
    vm=VmConfig(accelerator="tcg"),
    swarm=SwarmConfig(node_timeout=5),
)
KEYS = [
    *Config.__struct_fields__,
    *(f"network.{key}" for key in NetworkConfig.__struct_fields__),
    *(f"vm.{key}" for key in VmConfig.__struct_fields__),
    *(f"swarm.{key}" for key in SwarmConfig.__struct_fields__),
]


def parse(text, **flags):
    return parse_config(text.encode(), {"name": "n1", **flags})


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_reads_the_same_however_an_editor_saved_it(encoding, newline):
    assert parse_config(SAMPLE.replace("\n", newline).encode(encoding), {}) == EXPECTED


def test_a_code_page_is_not_guessed():
    with pytest.raises(InvalidInput, match="line 2 is not valid utf-8; save the file as UTF-8"):
        parse_config(b"\n" + SAMPLE.encode("cp1252"), {})


def test_flags_that_are_given_override_the_file():
    config = parse(SAMPLE, **{"network.join_port": 9, "vm.accelerator": None, "cache_dir": "cache"})
    assert (config.network.join_port, config.vm.accelerator) == (9, "tcg")
    assert config.cache_dir == Path.cwd() / "cache"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name = n1", "not valid TOML: .*line 1"),
        ("x = " + "[" * 5000, "not valid TOML"),
        ("[network]\njoin-port = 1", "unknown key `join-port` - at `network`"),
        ("network.join_port = 65536", "<= 65535 - at `network.join_port`"),
        ("data_dir = ''", "Expected a path - at `data_dir`"),
        ("swarm.node_timeout = nan", "at `swarm.node_timeout`"),
        ("network.subnet = '10.0.0.1/16'", "is not an IPv4 subnet"),
        ("network.subnet = '10.0.0.0/29'", "between 8 and 28"),
        ("network.subnet = '10.0.0.0/8'", "overlap"),
        ("network.subnet = '127.1.0.0/16'", "cannot be given to machines"),
        ("network.node_subnet = '224.1.0.0/16'", "cannot be given to machines"),
        ("network.resolvers = ['dns.example']", "not an IPv4 address"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(InvalidInput, match=message):
        parse(text)


def is_config_or_one_line(content):
    try:
        return isinstance(parse_config(content, {"network.join_port": 1}), Config)
    except InvalidInput as error:
        return len(str(error).splitlines()) == 1


@given(st.sampled_from([b"", codecs.BOM_UTF16_LE, codecs.BOM_UTF32_BE, SAMPLE.encode()]), st.binary())
def test_any_bytes_give_a_configuration_or_one_line(start, rest):
    assert is_config_or_one_line(start + rest)


@pytest.mark.parametrize("key", [*KEYS, '"two\\nlines"'])
def test_any_value_gives_a_configuration_or_one_line(key):
    values = ["0", "-1", "9" * 400, "inf", "true", "2020-01-01", "[]", "[1]", "[[]]", "{}", "{a = 1}"]
    for value in (*values, *map(json.dumps, ["", "a\nb", "\0", "~", ["a\nb"]])):
        assert is_config_or_one_line(f"{key} = {value}".encode()), value


def test_an_error_in_a_file_names_the_file_and_one_in_a_flag_does_not(tmp_path):
    path = tmp_path / "ignited.toml"
    with pytest.raises(InvalidInput, match=f"cannot read {path}: No such file"):
        load_config(path, {})
    for content, message in {
        "colour = 1": ": unknown key `colour`",
        "#" * (MAX_FILE_BYTES + 1): " is larger",
    }.items():
        path.write_text(content)
        with pytest.raises(InvalidInput, match=f"{path}{message}"):
            load_config(path, {})
    path.write_bytes(SAMPLE.encode())
    assert load_config(path, {}) == EXPECTED
    with pytest.raises(InvalidInput, match=r"^invalid node name"):
        load_config(path, {"name": "a b"})


@given(st.ip_addresses(v=4).map(str) | st.just("node.example"), st.integers(1, 65535))
def test_a_members_address_is_a_host_and_maybe_a_port(host, port):
    assert split_address(f" {host}:{port}\n") == (host, port)
    assert split_address(host) == (host, DEFAULT_JOIN_PORT)


@given(st.text() | st.text("h:0169٣²-[] ", max_size=8))
def test_any_other_address_is_refused_in_one_line(text):
    try:
        host, port = split_address(text)
    except InvalidInput as error:
        assert str(error).isprintable()
    else:
        assert host and ":" not in host and 0 < port < 65536


def test_registries_have_a_section_each():
    content = b'[registries."a.test:5000"]\nplain_http = true\nca_file = "/ca.pem"\n'
    config = parse_config(content, {})
    (section,) = config.registries.values()
    assert (section.plain_http, str(section.ca_file)) == (True, "/ca.pem")
    assert parse_config(content, {}) in {config}
    with pytest.raises(InvalidInput, match="registries holds 'a b'"):
        parse_config(b'[registries."a b"]', {})
