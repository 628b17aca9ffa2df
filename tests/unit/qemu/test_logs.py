from agent.qemu import logs


def test_a_long_log_keeps_its_end_and_its_writer(tmp_path):
    path = tmp_path / "console.log"
    with path.open("ab", buffering=0) as qemu:
        qemu.write(b"old\n" * 100_000 + b"recent\n")
        logs.trim(path)
        qemu.write(b"new\n")
    assert path.stat().st_size < 40_000
    assert logs.last_words(tmp_path) == "old | recent | new"


def test_a_panic_is_quoted_rather_than_the_dump_after_it(tmp_path):
    (tmp_path / "console.log").write_bytes(b"Kernel panic - \x1b[2Joops\r\n" + b"RAX: 0\r\n" * 20)
    assert logs.last_words(tmp_path) == "Kernel panic - ?[2Joops"
