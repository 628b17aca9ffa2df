"""Builds, timed as a user would time `ign build`."""

import time
from collections.abc import Iterator
from pathlib import Path

from bench.figures import Figure, medians, progress
from bench.lab import IGN, SAMPLE_IMAGE, Lab, running_lab
from bench.programs import Command, output

ROUNDS = 5
SOURCE_FILES = 200
DOCKERFILE = f"""\
FROM {SAMPLE_IMAGE} AS compile
WORKDIR /src
COPY src/ ./
RUN cat *.txt | gzip > /bundle.gz

FROM {SAMPLE_IMAGE}
RUN mkdir -p /srv/data && echo ready > /srv/data/state
COPY --from=compile /bundle.gz /srv/
COPY index.html /srv/
CMD ["httpd", "-f", "-h", "/srv"]
"""


def _write_project(context: Path, edition: int) -> None:
    (context / "src").mkdir(parents=True, exist_ok=True)
    (context / "Dockerfile").write_text(DOCKERFILE)
    (context / "index.html").write_text(f"edition {edition}\n")
    for number in range(SOURCE_FILES):
        (context / f"src/{number}.txt").write_text(f"file {number} of edition {edition}\n" * 200)


def _seconds(lab: Lab, context: Path) -> float:
    command: Command = [IGN, "-H", lab.nodes()["n1"].socket, "build", "-q", "-t", "bench", context]
    began = time.monotonic()
    output(command)
    return time.monotonic() - began


def measure() -> Iterator[Figure]:
    first, cached, edited = [], [], []
    with running_lab(1) as lab:
        lab.load_sample_image()
        context = lab.directory / "project"
        _write_project(context, 0)
        progress("one build that is not counted, so that no first build includes making a template")
        _seconds(lab, context)
        for edition in range(1, ROUNDS + 1):
            lab.ign("n1", "builder", "prune")
            _write_project(context, edition)
            first.append(_seconds(lab, context))
            _write_project(context, edition)  # new times, as after a checkout
            cached.append(_seconds(lab, context))
            (context / "index.html").write_text(f"edition {edition}, edited\n")
            edited.append(_seconds(lab, context))
    yield medians("cached_rebuild", "s", cached, first)
    yield medians("rebuild_of_last_copy", "s", edited, first)
