import os
from pathlib import Path

from tests.harness.waiting import eventually

_SEARCHED = (str(Path(__file__).with_name("hooks")), os.environ.get("PYTHONPATH"))
HOOKS = {"PYTHONPATH": os.pathsep.join(filter(None, _SEARCHED))}


class Hold:
    """Holds moves at a phase, on whichever node meets it."""

    def __init__(self, lab, phase):
        self._orders = [lab.home(node) / f"hold-{phase}" for node in lab.nodes]
        self._reports = [lab.home(node) / f"held-{phase}" for node in lab.nodes]

    def await_arrival(self):
        eventually(lambda: any(report.exists() for report in self._reports), interval=0.005)

    def release(self):
        for path in (*self._orders, *self._reports):
            path.unlink(missing_ok=True)

    def __enter__(self):
        for order in self._orders:
            order.touch()
        return self

    def __exit__(self, *_):
        self.release()
