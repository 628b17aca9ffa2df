import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.builds.actions import Copy, Run
from agent.builds.planning import plan
from agent.builds.stages import outline
from agent.images.words import Scope
from swarm.api.builds import Recipe
from swarm.errors import InvalidInput

BASES = {
    "scratch": {},
    "base": {"Env": ["PATH=/bin"], "Cmd": ["sh"], "WorkingDir": "/srv"},
    "other": {},
    "triggers": {"OnBuild": ["RUN make"]},
}


def planned(text, target="", **arguments):
    stages = outline(Recipe(dockerfile=text, target=target, build_args=arguments))
    return plan(stages, arguments, {name: BASES.get(name, {}) for name in ("scratch", *stages.images())})


def actions(text, **arguments):
    return [step.action for step in planned(text, **arguments)[-1].steps if step.action]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("$V ${V}x $Vx $ $N", "a/b.tar.gz a/b.tar.gzx  $ "),
        ("${E:-d} ${E-d} ${N-d} ${E:+s} ${E+s} ${N+s} ${E?}", "d  d  s  "),
        ("${N:-${M:-$V}}", "a/b.tar.gz"),
        ("${V#*.} ${V##*.} ${V%.*} ${V%%.*} ${V#x}", "tar.gz gz a/b.tar a/b a/b.tar.gz"),
        (r"${V/./-} ${V//./-} ${V/\//_} ${V/t?r*/}", "a/b-tar.gz a/b-tar-gz a_b.tar.gz a/b."),
        (r"""'$V' "$V" \$V "\$V\n" 'a\b'""", r"$V a/b.tar.gz $V $V\n a\b"),
        ("$Q", "'$V'"),
    ],
)
def test_variables_are_expanded_once(text, expected):
    assert Scope({"V": "a/b.tar.gz", "E": "", "Q": "'$V'"}).expand(text) == expected


def test_continuations_may_hold_comments_and_blank_lines():
    (run,) = actions("\ufefffrom base\r\n  run a \\  \r\n  # note\r\n\r\n b # c")
    assert run == Run(("/bin/sh", "-c", "a  b # c"), ("PATH=/bin",), "", "/srv")


def test_directives_count_only_at_the_top():
    text = "# syntax=docker/dockerfile:1\n# escape=`\nFROM base\nCOPY a\\b `\n c` d/"
    assert actions(text) == [Copy(("a\\b",), "/srv/c d/")]
    assert actions("# note\n# escape=`\nFROM base\nCOPY a \\\n .") == [Copy(("a",), "/srv/")]


def test_arguments_have_dockers_scopes():
    text = """ARG IMAGE=other TOP=top HIDDEN=h
        FROM $IMAGE AS first
        RUN a
        ARG TOP GIVEN=default UNSET TARGETARCH BOTH=argument
        ENV BOTH=variable
        FROM first
        RUN b"""
    first, second = planned(text, IMAGE="base", GIVEN="given", UNDECLARED="x", http_proxy="p")
    assert first.steps[0].action.env == ("PATH=/bin",)
    env = {"PATH=/bin", "TOP=top", "GIVEN=given", "TARGETARCH=amd64", "BOTH=variable"}
    assert set(second.steps[0].action.env) == env
    assert second.settings["Env"] == ["PATH=/bin", "BOTH=variable"]


def test_only_the_stages_of_the_target_are_needed():
    text = "FROM unused\nCOPY x x\nFROM base AS B\nCOPY --from=c x x\nFROM other AS c\nFROM scratch"
    text += "\nCOPY --from=1 x x\nCOPY --from=tools:1 x x"
    assert [each.stage.number for each in planned(text)] == [2, 1, 3]
    needs = outline(Recipe(dockerfile=text)).needs()
    assert (sorted(needs.images), needs.context) == (["base", "other", "tools:1"], False)
    assert [each.stage.number for each in planned(text, target="b")] == [2, 1]


def test_an_entrypoint_drops_only_an_inherited_command():
    assert "Cmd" not in planned("FROM base\nENTRYPOINT x")[0].settings
    assert planned('FROM base\nCMD ["a"]\nENTRYPOINT x')[0].settings["Cmd"] == ["a"]


def test_vm_instructions_become_labels():
    text = "FROM base\nARG N=2\nVM_VCPUS $N\nVM_MEMORY 1.5g\nVM_IOPS_LIMIT 500\nVM_KERNEL k:6"
    assert planned(f"{text}\nVM_SNAPSHOT_POLICY interval=1.5h keep=3")[0].settings["Labels"] == {
        "ignite.vm.vcpus": "2",
        "ignite.vm.memory": "1536",
        "ignite.vm.iops-limit": "500",
        "ignite.vm.kernel": "k:6",
        "ignite.vm.snapshots": "5400/3",
    }


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("ONBUILD RUN x", "not supported"),
        ("MAINTAINER me", "write LABEL"),
        ("RUN --mount=type=cache,target=/x make", "'--mount' is not supported"),
        ("RUN cat <<EOF\nwords\nEOF", "here-documents"),
        ("COPY <<-'EOF' /x", "here-documents"),
        ("COPY --link a b", "'--link'"),
        ("ADD http://127.0.0.1/a /", "not a local file"),
        ("COPY a", "a source and a destination"),
        ("COPY --chmod=999 a b", "octal"),
        ("COPY --from=0 a b", "need itself"),
        ("COPY --from=7 a b", "no stage 7"),
        ("COPY --from=$X a b", "no variable"),
        ("ENV A=${B:?needed}", "give B a value"),
        ("ENV A=${B", "write variables like"),
        ("ENV A=" + "${B:-" * 99, "write variables like"),
        ("CMD [1]", "only strings"),
        ("RUN []", "give it a command"),
        ("FROM triggers", "ONBUILD"),
        ("FROM $UNSET", "empty"),
        ("FROM base AS 1x", "begin a stage's name"),
        ("FROM --platform=linux/arm64 base", "cannot build for"),
        ("VM_MEMORY 1", "between 128"),
        ("LABEL ignite.vm.vcpus=0", "between 1"),
        ("VM_VCPUS two", "whole number"),
        ("VM_KERNEL Not A Name", "Not A Name"),
        ("VM_SNAPSHOT_POLICY interval=1h keep=0", "keep"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_line(line, reason):
    with pytest.raises(InvalidInput, match=f"^Dockerfile:3: .*{reason}"):
        planned(f"FROM base\n\n{line}")


def test_shifts_and_quoted_text_are_not_here_documents():
    assert actions("FROM base\nRUN echo $((1 << 3)) ' <<a' \" <<b\"; cat <<<word")


def test_variables_cannot_grow_without_bound():
    with pytest.raises(InvalidInput, match="below 256 KiB"):
        planned("FROM base\nENV A=x\n" + "ENV A=$A$A\n" * 64)


keywords = ["FROM", "RUN", "COPY", "ADD", "ARG", "ENV", "WORKDIR", "VM_MEMORY", "VM_SNAPSHOT_POLICY", "#"]
pieces = [*"a1 =$\\{}:-+?#%/*\"'[],\n", "${a", " AS ", "--from=", "--chown=", "escape=`"]
lines = st.tuples(st.sampled_from(keywords), st.lists(st.sampled_from(pieces)).map("".join) | st.text())


@given(st.lists(lines.map(" ".join), max_size=4))
def test_any_text_is_planned_or_refused(instructions):
    with contextlib.suppress(InvalidInput):
        assert planned("\n".join(["FROM base", *instructions]))
