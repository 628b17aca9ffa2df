"""The instructions that say what VM an image asks for. Each becomes a label."""

import re
from collections.abc import Callable, Mapping

from agent.images.instructions import seconds_in
from swarm.errors import InvalidInput
from swarm.image_defaults import LABELS, sizing
from swarm.references import normalize_reference
from swarm.spec_checks import check_spec
from swarm.specs import SnapshotPolicy, VmSpec


def _count(text: str) -> str:
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise InvalidInput("write a whole number")
    return str(int(text))


def _memory(text: str) -> str:
    if not (match := re.fullmatch(r"(?ai)([0-9]{1,9}(?:\.[0-9]{1,3})?)(?:([mg])(?:i?b)?)?", text)):
        raise InvalidInput("write MiB, or a size such as 512m or 2g")
    return str(round(float(match[1]) * (1024 if match[2] in ("g", "G") else 1)))


def _kernel(text: str) -> str:
    normalize_reference(text)
    return text


def _snapshots(text: str) -> str:
    if text.lower() == "none":
        return f"0/{SnapshotPolicy().keep}"
    match = re.fullmatch(r"(?:interval=)?([\w.]+)(?:[ ,]+keep=([0-9]{1,9}))?", text)
    seconds = match and (seconds_in(match[1]) or seconds_in(f"{match[1]}s"))
    if not match or not seconds or seconds % 1 or seconds >= 10**9:
        raise InvalidInput("write it like `interval=1h keep=24`, or `none`")
    return f"{seconds:.0f}/{int(match[2] or SnapshotPolicy().keep)}"


VM_INSTRUCTIONS: dict[str, tuple[str, Callable[[str], str]]] = {
    "VM_IOPS_LIMIT": (LABELS["iops_limit"], _count),
    "VM_KERNEL": (LABELS["kernel"], _kernel),
    "VM_MEMORY": (LABELS["memory_mib"], _memory),
    "VM_SNAPSHOT_POLICY": (LABELS["snapshots"], _snapshots),
    "VM_VCPUS": (LABELS["vcpus"], _count),
}


def check_defaults(labels: Mapping[str, str]) -> None:
    """As running the image would."""
    check_spec(VmSpec(image="any", **sizing(dict.fromkeys(LABELS), labels)))
