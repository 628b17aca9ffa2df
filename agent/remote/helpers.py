"""Runs one of init's helpers in a VM, on whichever node has it."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator

from agent.guest.helpers import Helper
from agent.guest.wire import printable
from agent.peers.owners import Owners
from agent.remote.process import RemoteProcess
from agent.vms.log import STDOUT
from swarm.errors import Conflict, IgniteError, InvalidInput, NotFound, Unavailable
from swarm.records import Vm

SILENCE_TIMEOUT = 240  # longer than a boot, which a stopped VM needs first
_MAX_COMPLAINT = 600
_ERRORS: dict[int | None, type[IgniteError]] = {1: Conflict, 2: NotFound, 3: InvalidInput}


def helper_process(owners: Owners, vm: Vm, helper: Helper) -> RemoteProcess:
    if vm.state == "lost":
        raise Conflict(f"the files of {vm.name} were lost: {vm.reason}")
    return RemoteProcess(owners, vm.id, helper)


async def helper_output(
    process: RemoteProcess, vm: Vm, patience: float | None = SILENCE_TIMEOUT
) -> AsyncGenerator[bytes, None]:
    """Yields its standard output, and raises its failure. `patience` is for each piece of that output."""
    complaint, time_left, clock = b"", patience, asyncio.get_running_loop().time
    async with contextlib.aclosing(process.output()) as batches:
        while True:
            began = clock()
            try:
                async with asyncio.timeout(time_left):
                    chunks = await anext(batches, None)
            except TimeoutError:
                raise Unavailable(f"{vm.name} sent nothing for {patience:g} s; it may be hung") from None
            if chunks is None:
                break
            complaint = (complaint + b"".join(data for n, data in chunks if n != STDOUT))[:_MAX_COMPLAINT]
            if output := b"".join(data for n, data in chunks if n == STDOUT):
                yield output
                time_left = patience
            elif time_left is not None:
                time_left -= clock() - began
    if process.exit_code in _ERRORS:
        raise _ERRORS[process.exit_code](f"{vm.name}: {printable(complaint.strip())}")
    if process.exit_code != 0:
        raise Unavailable(f"{vm.name} stopped, or ran out of memory, before it had finished; try again")
