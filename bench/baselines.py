"""Fetches the baselines' packages and runs their daemons. Nothing is installed, and no service is made."""

import contextlib
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bench.figures import progress
from bench.programs import BenchFailed, Command, output

CACHE = Path("/var/cache/ignite-bench")


def unpacked(*packages: str) -> Path:
    """A directory with the files of these packages, in the versions that apt had when it was first made."""
    root = CACHE / packages[0]
    if not root.exists():
        progress(f"unpacking {', '.join(packages)} into {root}")
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as name:
            work = Path(name)
            try:
                output(["apt-get", "download", *packages], cwd=work)
            except BenchFailed as error:
                raise BenchFailed(f"{error}; run `apt-get update`, and try again") from None
            for archive in work.glob("*.deb"):
                output(["dpkg", "-x", archive, work / "root"])
            (work / "root").rename(root)
    return root


@contextlib.contextmanager
def daemon(command: Command, home: Path) -> Iterator[None]:
    """Runs in `home`, which holds its log."""
    log = home / "log"
    with (
        log.open("wb") as sink,
        subprocess.Popen(
            command, cwd=home, stdin=subprocess.DEVNULL, stdout=sink, stderr=sink, start_new_session=True
        ) as process,
    ):
        try:
            yield
        finally:
            if process.poll() is not None:
                last_words = "\n".join(log.read_text(errors="replace").splitlines()[-5:])
                progress(f"{home.name} ended early, with status {process.returncode}:\n{last_words}")
            process.kill()
