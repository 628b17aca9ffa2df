"""Waits for a VM to reach a state."""

import asyncio
import contextlib
from collections.abc import Callable

from swarm.commands.vms import existing_vm
from swarm.records import Vm
from swarm.store import Store

START_TIMEOUT = 1800  # includes fetching the image from a peer


async def await_vm(store: Store, vm_id: str, condition: Callable[[Vm], bool], timeout: float | None) -> Vm:
    """The first of the VM's records that meets the condition, or on time-out the latest.

    It reads the journal, because a restart policy or `--rm` may have replaced that record at once.
    """
    if condition(vm := existing_vm(store.state, vm_id)):
        return vm
    journal = store.state.journal
    with contextlib.suppress(TimeoutError):
        async with (
            asyncio.timeout(timeout),
            contextlib.aclosing(store.follow(journal, journal.position)) as batches,
        ):
            async for changes in batches:
                for change in changes or ():
                    if change.key == vm_id and isinstance(change.after, Vm) and condition(change.after):
                        return change.after
                if condition(vm := existing_vm(store.state, vm_id)):
                    break
    return vm
