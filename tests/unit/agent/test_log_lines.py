from hypothesis import given
from hypothesis import strategies as st

from agent.remote.log_lines import MAX_LINE_BYTES, Prefixer, WholeLines, timestamp
from agent.vms.log import STDERR, STDOUT, Record

pieces = st.text("ab\n", min_size=1, max_size=8).map(str.encode)
logs = st.lists(st.builds(Record, st.sampled_from([STDOUT, STDERR]), st.just(0), st.just(0), pieces))


def text_of(records, stream):
    return b"".join(record.data for record in records if record.kind == stream)


@given(logs)
def test_each_line_of_each_stream_gets_one_prefix(log):
    prefixer = Prefixer(lambda _: b"> ")
    shown = [record._replace(data=prefixer.apply(record)) for record in log]
    for stream in (STDOUT, STDERR):
        lines = text_of(log, stream).splitlines(keepends=True)
        assert text_of(shown, stream) == b"".join(b"> " + line for line in lines)


@given(logs)
def test_only_whole_lines_come_out_and_all_of_them(log):
    lines = WholeLines()
    shown = [line for record in log for line in lines.feed(record)] + lines.finish()
    assert all(record.data.endswith(b"\n") for record in shown)
    for stream in (STDOUT, STDERR):
        assert text_of(shown, stream).splitlines() == text_of(log, stream).splitlines()


def test_a_line_has_the_time_of_its_start():
    lines = WholeLines()
    shown = [*lines.feed(Record(STDOUT, 1, 0, b"a")), *lines.feed(Record(STDOUT, 2, 0, b"b\nc\n"))]
    assert [(record.time_ns, record.data) for record in shown] == [(1, b"ab\n"), (2, b"c\n")]


def test_an_endless_line_is_not_held_back():
    assert list(WholeLines().feed(Record(STDOUT, 0, 0, b"x" * MAX_LINE_BYTES)))


def test_any_time_that_a_guest_can_claim_is_printed_as_docker_would():
    assert timestamp(1_700_000_000_000_000_042) == b"2023-11-14T22:13:20.000000042Z "
    assert {len(timestamp(time_ns)) for time_ns in (-(2**63), 0, 2**63 - 1)} == {31}
