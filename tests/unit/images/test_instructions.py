import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.images.instructions import apply_instruction
from swarm.errors import InvalidInput


def applied(line):
    settings = {"Env": ["P=/bin"], "WorkingDir": "/srv", "Labels": None}
    apply_instruction(settings, line)
    return settings


@pytest.mark.parametrize(
    ("line", "key", "value"),
    [
        ('CMD ["a", "$P"]', "Cmd", ["a", "$P"]),
        ("cmd  echo '$P' [x]", "Cmd", ["/bin/sh", "-c", "echo '$P' [x]"]),
        ("ENTRYPOINT []", "Entrypoint", []),
        ("ENV P=/opt:$P Q=$P", "Env", ["P=/opt:/bin", "Q=/bin"]),
        ("ENV A some $P words", "Env", ["P=/bin", "A=some /bin words"]),
        (
            r"""ENV A="x \"${P}\" \n" B='$P' C=a\ b D=""",
            "Env",
            ["P=/bin", r'A=x "/bin" \n', "B=$P", "C=a b", "D="],
        ),
        ("ENV A=${P:-x}${N:-y z}${P:+set}${N:+no}$N", "Env", ["P=/bin", "A=/biny zset"]),
        ('LABEL "a b"=c=d e=""', "Labels", {"a b": "c=d", "e": ""}),
        ("EXPOSE 80 53-54/UDP", "ExposedPorts", {"80/tcp": {}, "53/udp": {}, "54/udp": {}}),
        ("USER www:33", "User", "www:33"),
        ("WORKDIR app/../www", "WorkingDir", "/srv/www"),
        ('VOLUME ["/a b"]', "Volumes", {"/a b": {}}),
        ("STOPSIGNAL SIGQUIT", "StopSignal", "SIGQUIT"),
        ('SHELL ["bash", "-c"]', "Shell", ["bash", "-c"]),
        ("EXPOSE 8080:80", "ExposedPorts", {"80/tcp": {}}),
        ('LABEL "a" "b c"', "Labels", {"a": "b c"}),
        ("HEALTHCHECK --start-period=0 CMD x", "Healthcheck", {"StartPeriod": 0, "Test": ["CMD-SHELL", "x"]}),
        ("HEALTHCHECK NONE", "Healthcheck", {"Test": ["NONE"]}),
        ('HEALTHCHECK CMD ["ok"]', "Healthcheck", {"Test": ["CMD", "ok"]}),
        (
            "HEALTHCHECK --interval=1m1.5s --retries=2 CMD a || b",
            "Healthcheck",
            {"Interval": 61_500_000_000, "Retries": 2, "Test": ["CMD-SHELL", "a || b"]},
        ),
    ],
)
def test_instructions_mean_what_they_do_in_a_dockerfile(line, key, value):
    assert applied(line)[key] == value


@pytest.mark.parametrize(
    "line",
    [
        *("", "RUN true", "CMD", "ENV A", "ENV A=1 B", 'ENV A="open', "EXPOSE 0", "EXPOSE 9-8", "SHELL bash"),
        *("STOPSIGNAL NOPE", "HEALTHCHECK --interval=5 CMD x", "HEALTHCHECK CMD []", "USER a\0"),
        "EXPOSE 1-65535",
        pytest.param("CMD " + "x" * 40_000, id="long"),
    ],
)
def test_mistakes_are_refused(line):
    with pytest.raises(InvalidInput, match="cannot apply"):
        applied(line)


@given(
    st.sampled_from(["CMD", "ENV", "EXPOSE", "HEALTHCHECK", "LABEL", "SHELL", "VOLUME", "WORKDIR"]),
    st.text("aP1=$ {}:-+\"'\\[],\n") | st.text(),
)
def test_any_text_is_applied_or_refused(keyword, text):
    with contextlib.suppress(InvalidInput):
        applied(f"{keyword} {text}")
