import pytest
from hypothesis import given
from hypothesis import strategies as st

from swarm.errors import InvalidInput
from swarm.references import normalize_reference, split_reference

DIGEST = "sha256:" + "ab" * 32


@pytest.mark.parametrize(
    ("text", "repository", "tag"),
    [
        ("alpine", "alpine", "latest"),
        ("library/alpine:3.20", "alpine", "3.20"),
        ("docker.io/alpine", "alpine", "latest"),
        ("docker.io/library/alpine", "alpine", "latest"),
        ("index.docker.io/team/app:V1", "team/app", "V1"),
        ("docker.io/library/a/b", "library/a/b", "latest"),
        ("docker.io/a.b/c", "docker.io/a.b/c", "latest"),
        ("example.com/library/app", "example.com/library/app", "latest"),
        ("localhost/app", "localhost/app", "latest"),
        ("localhost:5000", "localhost", "5000"),
        ("localhost:5000/app", "localhost:5000/app", "latest"),
        ("[::1]:5000/a__b--c.d:_", "[::1]:5000/a__b--c.d", "_"),
        ("Registry/app", "Registry/app", "latest"),
    ],
)
def test_names_take_dockers_familiar_form(text, repository, tag):
    assert normalize_reference(text) == f"{repository}:{tag}"
    assert split_reference(normalize_reference(text)) == (repository, tag)


def test_a_digest_overrules_the_tag():
    assert normalize_reference(f"docker.io/library/alpine:3@{DIGEST}") == f"alpine@{DIGEST}"
    assert split_reference(f"localhost:5000/app@{DIGEST}") == ("localhost:5000/app", DIGEST)


@pytest.mark.parametrize(
    "text",
    [
        *("", ":", "a:", ":tag", "a/", "/a", "a//b", "Alpine", "a b", "a\n", "-a", "a..b", "a___b", "é"),
        *("a:-x", "a:" + "x" * 129, "a" * 238, "a@", "a@sha256:12", "https://a.b/c", "a.b:port/c"),
        *("ab" * 32, DIGEST),
    ],
)
def test_malformed_names_are_refused(text):
    with pytest.raises(InvalidInput, match="not a valid image name"):
        normalize_reference(text)


pieces = st.sampled_from(["docker.io/", "index.docker.io/", "library/", "localhost/", "a", "a/", "a.b", "B"])
noise = st.sampled_from([":", ":5000", "/", "_", f"@{DIGEST}"]) | st.text(max_size=1)


@given(st.lists(pieces | pieces | noise, max_size=5).map("".join), st.sampled_from(["", "x"]))
def test_any_text_is_refused_in_one_line_or_reaches_a_fixed_point(text, ending):
    try:
        normalized = normalize_reference(text + ending)
    except InvalidInput as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert normalize_reference(normalized) == normalized


@given(
    st.from_regex(r"[a-z0-9]{1,5}([._-][a-z0-9]{1,5})?", fullmatch=True),
    st.from_regex(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,9}", fullmatch=True),
    st.sampled_from(["", "library/", "docker.io/", "docker.io/library/", "index.docker.io/library/"]),
)
def test_all_spellings_of_an_official_image_agree(repository, tag, prefix):
    assert split_reference(normalize_reference(f"{prefix}{repository}:{tag}")) == (repository, tag)
