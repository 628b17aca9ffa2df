"""The CPU features that QEMU can give to guests on this host."""

import json
from typing import Any, NamedTuple

from agent.qemu.spec import QEMU
from swarm.errors import HostError
from swarm.host.tools import run_tool


class CpuOffer(NamedTuple):
    vendor: str
    features: tuple[str, ...]
    known_features: tuple[str, ...]  # all that QEMU has a name for


async def query_cpu(accelerator: str, cpu_model: str) -> CpuOffer:
    """`cpu_model` is as `-cpu` takes it. Features that would block migration are never offered."""
    name, *switches = cpu_model.split(",")
    model = {"name": name, "props": {switch.removesuffix("=off"): False for switch in switches}}
    commands = (
        {"execute": "qmp_capabilities"},
        {"execute": "query-cpu-model-expansion", "arguments": {"type": "static", "model": model}, "id": 1},
        {"execute": "quit"},
    )
    output = await run_tool(
        *(QEMU, "-nodefaults", "-no-user-config", "-display", "none", "-qmp", "stdio"),
        *("-machine", "none", "-accel", accelerator),
        stdin="\n".join(map(json.dumps, commands)).encode() + b"\n",
    )
    answer: dict[str, Any] = next(
        (message for message in map(json.loads, output.splitlines()) if message.get("id") == 1), {}
    )
    if "return" not in answer:
        raise HostError(f"QEMU does not list its CPU features ({answer.get('error')}); upgrade QEMU")
    properties = answer["return"]["model"]["props"]
    known = tuple(sorted(key for key, value in properties.items() if isinstance(value, bool)))
    return CpuOffer(properties["vendor"], tuple(key for key in known if properties[key]), known)
