import contextlib
import fnmatch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cli.ignoring import Ignored, context_names
from swarm.errors import InvalidInput
from swarm.wildcards import name_pattern

FILES = {"a.md", "README.md", "x.log", "d/a.md", "d/e/x.log", "d/e/keep"}


@pytest.mark.parametrize(
    ("rules", "left_out"),
    [
        ("*.md\n!README.md", {"a.md"}),
        ("!README.md\n*.md", {"a.md", "README.md"}),
        ("**/*.log", {"x.log", "d/e/x.log"}),
        ("**.log", {"x.log", "d/e/x.log"}),
        ("# a.md\n  /d/./e/  \n.", {"d/e/x.log", "d/e/keep"}),
        ("d\n!d/**/keep", {"d/a.md", "d/e/x.log"}),
        ("d/**\na.md/**", {"d/a.md", "d/e/x.log", "d/e/keep"}),
        ("*\n!d\nd/[a-c].m?", {"a.md", "README.md", "x.log", "d/a.md"}),
        ("**", FILES),
    ],
)
def test_rules_mean_what_they_do_to_docker(tmp_path, rules, left_out):
    (tmp_path / "d/e").mkdir(parents=True)
    for name in FILES:
        (tmp_path / name).touch()
    names = list(context_names(tmp_path, Ignored(rules)))
    assert FILES - set(names) == left_out
    assert all(name.rpartition("/")[0] in ("", *names) for name in names)


@pytest.mark.parametrize("rule", ["[a", "!", "[z-a]"])
def test_a_bad_rule_is_refused_with_its_line(rule):
    with pytest.raises(InvalidInput, match=r"^\.dockerignore:2: "):
        Ignored(f"fine\n{rule}", ".dockerignore")


@given(st.text("ab*?", max_size=8), st.text("ab", max_size=8))
def test_wildcards_agree_with_the_shells(pattern, name):
    assert bool(name_pattern(pattern).fullmatch(name)) == fnmatch.fnmatchcase(name, pattern)


@given(st.text("a*?[]^-\\/!.\n") | st.text())
def test_any_rules_are_read_or_refused(text):
    with contextlib.suppress(InvalidInput):
        assert Ignored(text).has("a/a") in (True, False)
