import os
import re
import subprocess
import sys

PROGRAM = """
import logging
from agent.logs import configure_logging

configure_logging("info")
log = logging.getLogger("agent.test")
log.debug("hidden")
logging.getLogger("aiohttp").info("hidden")
log.info("100%% of %s", "n1")
log.warning("two\\n<0>lines")
log.error("broken")
"""


def logged(path, journal):
    journal.touch()
    stream = f"{journal.stat().st_dev}:{journal.stat().st_ino}"
    with path.open("w") as file:
        environment = {**os.environ, "JOURNAL_STREAM": stream}
        subprocess.run([sys.executable, "-c", PROGRAM], stderr=file, env=environment, check=True, timeout=60)
    return path.read_text()


def test_journald_gets_a_priority_on_every_line_and_no_time(tmp_path):
    journal = tmp_path / "journal"
    assert logged(journal, journal) == "<6>100% of n1\n<4>two\n<4><0>lines\n<3>broken\n"


def test_output_that_is_redirected_away_from_journald_gets_time_and_level(tmp_path):
    assert re.match(r"[-\d]{10} [:,\d]+ INFO +100% of n1\n", logged(tmp_path / "file", tmp_path / "journal"))
