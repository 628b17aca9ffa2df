import functools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cli.commands.service import parse_scale
from cli.options import parse_bandwidth, parse_duration, parse_env, parse_memory, parse_port
from swarm.errors import InvalidInput
from swarm.specs import Port

parse_timeout = functools.partial(parse_duration, "--timeout", bare_unit="s")
GOOD = {
    parse_memory: {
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
    parse_timeout: {"90": 90, "0.5": 0.5, "300ms": 0.3, "1m30s": 90, "1h1m1s500ms": 3661.5},
    parse_port: {"8080:80": Port(published=8080, target=80), "1:2/TCP": Port(published=1, target=2)},
    parse_scale: {"web=3": ("web", 3), "web=0": ("web", 0)},
}
BAD = {
    parse_memory: ["", "m", "-1g", "1e3", "1,5g", "2x", "٣g", "9" * 5000],
    parse_bandwidth: ["", "fast", "-5m", "nan", "10 m b"],
    parse_timeout: ["", "s", "-1s", "1d", "1m30", "inf"],
    parse_port: ["80", ":80", "80:80/udp", "127.0.0.1:80:80", "80-81:80", "123456:1"],
    parse_scale: ["web", "=3", "web=", "web=-1", "web=1.5", "web=30001", "a=b=1"],
}


@pytest.mark.parametrize(("parse", "text"), [(parse, text) for parse in GOOD for text in GOOD[parse]])
def test_what_users_write(parse, text):
    assert parse(text) == GOOD[parse][text]


@pytest.mark.parametrize("parse", BAD)
def test_mistakes_are_refused(parse):
    for text in BAD[parse]:
        with pytest.raises(InvalidInput):
            parse(text)


PIECES = [
    "0",
    "15",
    "9" * 18,
    ".",
    " ",
    ":",
    "=",
    "/s",
    "/tcp",
    "\n",
    "\u212a",
    "\u017f",
    "bit",
    "ps",
    *"bBkmgtish",
]


@pytest.mark.parametrize("parse", GOOD)
@given(text=st.text() | st.lists(st.sampled_from(PIECES), max_size=5).map("".join))
def test_any_text_gives_a_value_or_one_line(parse, text):
    try:
        assert parse(text) is not None
    except InvalidInput as error:
        assert str(error).isprintable()


@given(st.integers(6, 1 << 24), st.integers(1, 65535))
def test_every_spelling_of_a_value_gives_that_value(large, small):
    assert {parse_memory(text) for text in (f"{large}m", f"{large << 10}k", f"{large << 20}")} == {large}
    assert parse_bandwidth(f"{8 * large}bit") == parse_bandwidth(f"{large}") == large
    assert parse_timeout(f"{large // 3600}h{large // 60 % 60}m{large % 60}s") == large
    assert parse_port(f"{small}:{65536 - small}") == Port(published=small, target=65536 - small)


def test_a_bare_variable_takes_this_shells_value_or_is_left_out(monkeypatch):
    monkeypatch.setenv("GIVEN", "a=b")
    monkeypatch.delenv("MISSING", raising=False)
    assert parse_env(["GIVEN", "MISSING", "EMPTY=", ""]) == ("GIVEN=a=b", "EMPTY=")


@given(st.lists(st.tuples(st.text(), st.text()).map("=".join)))
def test_variables_with_values_pass_unchanged(entries):
    assert parse_env(entries) == tuple(entries)
