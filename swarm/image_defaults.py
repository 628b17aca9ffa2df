"""The VM that an image asks for, in labels. They count wherever the user says nothing."""

import re
from collections.abc import Mapping
from typing import Any

from swarm.errors import InvalidInput
from swarm.specs import SnapshotPolicy

# By the field of VmSpec. Memory is in MiB, and a snapshot policy is SECONDS/KEEP.
LABELS = {
    "vcpus": "ignite.vm.vcpus",
    "memory_mib": "ignite.vm.memory",
    "iops_limit": "ignite.vm.iops-limit",
    "kernel": "ignite.vm.kernel",
    "snapshots": "ignite.vm.snapshots",
}


def _read(field: str, text: str) -> object | None:
    if field == "kernel":
        return text
    if field == "snapshots":
        match = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)
        return match and SnapshotPolicy(interval=float(match[1]), keep=int(match[2]))
    return int(text) if re.fullmatch(r"[0-9]{1,18}", text) else None


def sizing(given: Mapping[str, object], labels: Mapping[str, str]) -> dict[str, Any]:
    """Those of the fields that the user has given a value, or else the image."""
    chosen = {}
    for field, label in LABELS.items():
        if given[field] is not None:
            chosen[field] = given[field]
        elif label in labels:
            chosen[field] = _read(field, labels[label])
            if chosen[field] is None:
                raise InvalidInput(
                    f"the image's label {label} is {labels[label][:40]!r}, which cannot be read; "
                    "rebuild the image, or give the matching flag"
                )
    return chosen
