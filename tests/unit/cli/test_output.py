import json
import re
import sys
from datetime import UTC, datetime, timedelta

import click
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cli.output import age, for_each, print_listing, printable, size
from swarm.errors import NotFound

COLUMNS = {"ID": lambda row: row[0], "STATE": lambda row: row[1], "REASON": lambda row: row[2]}
HOSTILE = "[red]a[/blue] :smile: \x1b]0;title\x07\x9b2J\r\nb"
TAMED = "[red]a[/blue] :smile:  ]0;title  2J  b"


def listing(capsys, rows, as_json=False, quiet=False):
    print_listing(rows, as_json, quiet, COLUMNS)
    return capsys.readouterr().out


def test_a_piped_table_is_plain_and_never_cut(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    monkeypatch.setenv("FORCE_COLOR", "1")
    assert listing(capsys, [("abc", "running", None), (0, "lost", HOSTILE * 5)]).splitlines() == [
        "ID    STATE     REASON",
        "abc   running",
        f"0     lost      {TAMED * 5}",
    ]
    assert listing(capsys, []) == "ID   STATE   REASON\n"


def test_on_a_terminal_states_have_colour_and_markup_and_control_characters_stay_text(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setattr("os.environ", {"TERM": "xterm", "COLUMNS": "100"})
    drawn = listing(capsys, [("abc", "running", HOSTILE)])
    assert "\x1b[32mrunning" in drawn
    assert re.sub(r"\x1b\[\d+m", "", drawn).splitlines()[1:] == [f"abc  running  {TAMED}"]


def test_json_is_one_array_with_the_exact_text_and_quiet_prints_each_id_once(capsys):
    rows = [["a", "lost", HOSTILE], ["a", "lost", None]]
    assert json.loads(listing(capsys, rows, as_json=True)) == rows
    assert json.loads(listing(capsys, [], as_json=True)) == []
    assert listing(capsys, rows, quiet=True) == "a\n"


@given(st.text(st.characters()))
def test_any_text_becomes_one_printable_line(text):
    assert printable(text).isprintable()
    assert len(printable(text)) == len(text)


def test_one_failure_does_not_stop_the_rest_but_fails_the_command(capsys):
    def act(name):
        if name == "b":
            raise NotFound("no such\nVM")

    with pytest.raises(click.exceptions.Exit) as caught:
        for_each(["a", "b", "c"], act)
    assert (caught.value.exit_code, *capsys.readouterr()) == (1, "a\nc\n", "ign: no such VM\n")


def test_sizes_and_ages_read_well():
    assert [size(count) for count in (0, 1023, 1536, 5 << 40)] == ["0 B", "1023 B", "1.5 KiB", "5.0 TiB"]
    ages = [age((datetime.now(UTC) - timedelta(hours=hours)).isoformat()) for hours in (-1, 5.5, 60)]
    assert ages == ["0 seconds ago", "5 hours ago", "2 days ago"]
