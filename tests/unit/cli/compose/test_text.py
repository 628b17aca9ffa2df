"""YAML, variables and env files."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cli.compose.documents import parse_documents
from cli.compose.dotenv import parse_dotenv
from cli.compose.interpolation import substitute
from cli.compose.rendering import as_yaml
from cli.compose.scalars import as_compose_reads
from cli.compose.tree import Node, Reading
from swarm.errors import InvalidInput

VARIABLES = {"SET": "value", "EMPTY": "", "DOLLAR": "$SET"}


def expand(text):
    return substitute(text, VARIABLES, lambda name: None)


def dotenv(text):
    return parse_dotenv(text, ".env", VARIABLES, Reading())


def parse(text):
    return parse_documents(text, "f")[0]


def soup(*pieces):
    return st.lists(st.sampled_from(pieces), max_size=25).map("".join)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        *((same, same) for same in ("22:22", "no", "on", "yes", "2024-01-31", "1.2.3", "_1", "1e999", "0x")),
        ("True", "true"),
        ("0755", "493"),
        ("0o17", "15"),
        ("0x1F", "31"),
        ("089", "89"),
        ("1_000", "1000"),
        ("1.10", "1.1"),
        ("3.0", "3"),
        ("1e3", "1000"),
        ("1234567.0", "1.234567e+06"),
        ("0.00001", "1e-05"),
        ("'0755'", "0755"),
        ("!!str 1.10", "1.10"),
    ],
)
def test_a_scalar_means_what_it_means_to_compose(written, meant):
    assert as_compose_reads(parse(f"a: {written}")["a"]) == meant


def test_own_keys_come_before_merged_ones_and_earlier_sources_before_later():
    root = parse("a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 3, <<: [*a, *b]}\n'<<': text")
    assert root["c"].pairs == {"x": "3", "y": "1", "z": "2"}
    assert root["<<"].text == "text"


@pytest.mark.parametrize("text", ["a:\tb c\t# note\n\t\nd:\t\n  -\te\t\n", "a: b c\t\nd: [\te,\t]"])
def test_tabs_may_separate(text):
    root = parse(text)
    assert (root["a"].text, root["d"].texts) == ("b c", ("e",))


def test_tabs_inside_values_stay():
    root = parse("a: b\tc\nd: 'e\t'\nf: |\t\n  all:\n  \tmake\t#\n  \t# note\n")
    assert root.pairs == {"a": "b\tc", "d": "e\t", "f": "all:\n\tmake\t#\n\t# note\n"}


def test_a_long_key_is_not_copied_into_all_below_it():
    (items,) = parse(f"? {'k' * 5000}\n: [a]").fields.values()
    assert len(items.items[0].key) < 300


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(40))
TOWER = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(400))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOMB, r"f:\d+: .* more than 200000 values"),
        (TOWER, "nested more than 50"),
        ("[" * 100_000, "nested more than 50"),
        ("a: &a [*a]", r"f:1: a\[0\]: the alias \*a"),
        ("a: 1\nb: 2\na: 3", "f:3: a is on line 1 already"),
        ("a:\n\tb: 1", "f:2: .* indent with spaces"),
        ("a:\n  b:\xa01\n  c: 2", "no-break space on line 2"),
        ("a: 'open\nb: 1", "not valid YAML.* from line 1"),
        ("a: !!python/object/apply:os.getcwd []", "f:1: a: the tag"),
        ("a: {{.Task.Slot}}", "a key must be text"),
        ("a: 1\nb: \x07", "f:2: .*control character"),
        ('a: "\\ud83d"', "surrogate"),
        ('a: "\\UFFFFFFFF"', "out of range"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_yaml_is_refused_with_its_line(text, message):
    with pytest.raises(InvalidInput, match=message):
        parse(text)


@given(soup(*"ab:-,[]{}'\"#|>?\\\n\t ", ": ", "\n  ", "&a ", "*a", "<<: ", "!reset ", "---\n", "%YAML 1.3\n"))
def test_any_text_is_parsed_or_refused(text):
    with contextlib.suppress(InvalidInput):
        parse_documents(text, "f")


@given(st.text(min_size=1) | soup(*"019:.-_eExo~ ", "no", "null", "<<", "\n").filter(bool))
def test_what_is_printed_reads_back_the_same(text):
    root = Node(None, "f", 1).holding({"services": {"web": {"environment": {text: text}}}})
    printed = parse(as_yaml(root))["services"]["web"]["environment"]
    assert expand(as_compose_reads(printed[text])) == text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("$SET/${SET}s/$UNSET.", "value/values/."),
        ("$$SET $$$SET $ $1 $(date) 5$", "$SET $value $ $1 $(date) 5$"),
        ("${SET:-d} ${EMPTY:-d} ${UNSET:-d}", "value d d"),
        ("${SET-d} ${EMPTY-d} ${UNSET-d}", "value  d"),
        ("${SET:+r} ${EMPTY:+r} ${UNSET:+r}", "r  "),
        ("${SET+r} ${EMPTY+r} ${UNSET+r}", "r r "),
        ("${SET:?no}${EMPTY?no}", "value"),
        ("${UNSET:-${EMPTY:-<${SET}>}} ${SET:-${UNSET?}}", "<value> value"),
        ('${UNSET:-{"a": {}}}}', '{"a": {}}}'),
        ("${UNSET:-a-b:?c}", "a-b:?c"),
        ("$DOLLAR ${UNSET:-$DOLLAR}", "$SET $SET"),
    ],
)
def test_interpolation(text, expected):
    assert expand(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("${EMPTY:?say $SET}", "EMPTY is required: say value"),
        ("${UNSET?}", "UNSET is required: set it"),
        *((text, "a dollar sign as") for text in ("${", "${}", "${1}", "${SET", "${SET:-x", "${SET/a/b}")),
        ("${UNSET:-" * 40 + "}" * 40, "nested more than 32"),
    ],
)
def test_bad_interpolation(text, message):
    with pytest.raises(InvalidInput, match=message):
        expand(text)


@given(soup(*"${}:-+?", "${", "SET", "UNSET"))
def test_any_template_is_expanded_or_refused_and_can_be_escaped(text):
    assert expand(text.replace("$", "$$")) == text
    with contextlib.suppress(InvalidInput):
        expand(text)


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("A=b c  ", "b c"),
        ("  export A = b # note", "b"),
        ("A: b=c", "b=c"),
        ("A=b#c", "b#c"),
        ("A=", ""),
        (r"A=a\tb", r"a\tb"),
        (r'A="a\tb\\n \"\$SET\" # $SET \0101 \x" # note', 'a\tb\\n "$SET" # value A \\x'),
        (r"A='$SET \n it\'s'", r"$SET \n it's"),
        ('A="two\nlines"', "two\nlines"),
        ("B=1\n# note\n\nA=${B}${UNSET:-2}", "12"),
        ("SET=own\nA=$SET", "value"),
    ],
)
def test_env_files(line, value):
    assert dotenv(f"{line}\nLAST=1")["A"] == value


def test_a_bare_name_in_an_env_file_is_inherited():
    assert dotenv("SET\nUNSET") == {"SET": "value"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A='1\n2'\nhunter 2", r"^.env:3: write NAME=VALUE, and quote a value that has several lines$"),
        ('\nA="open', '.env:2: A: its " is not closed'),
        ("A=xx\n" + "A=$A$A\n" * 100, "more than 1 MiB"),
    ],
    ids=["junk", "quote", "doubling"],
)
def test_bad_env_files(text, message):
    with pytest.raises(InvalidInput, match=message):
        dotenv(text)


@given(soup(*"A=:'\"\\#$ \n{}0", "export ", "\\0777"))
def test_any_env_file_is_read_or_refused(text):
    with contextlib.suppress(InvalidInput):
        dotenv(text)
