"""`ignited` as a program. The CLI runs it, and never imports it."""

import asyncio
import sys

import msgspec

from swarm.api.cluster import Check
from swarm.host.tools import run_tool

# -P keeps the working directory, which may hold any package named `agent`, off the path.
COMMAND = (sys.executable, "-P", "-m", "agent")


def examine_this_machine() -> list[Check]:
    return msgspec.json.decode(asyncio.run(run_tool(*COMMAND, "--check", timeout=300)), type=list[Check])


def fetch_kernel() -> None:
    asyncio.run(run_tool(*COMMAND, "--fetch-kernel", timeout=900))
