"""Talks to whichever node owns a VM, and follows the VM when it moves or its agent restarts."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from agent.peers.client import Peers
from agent.peers.messages import AwaitCompliance, Done, VmCall
from swarm.commands.vms import existing_vm
from swarm.errors import Conflict, Unavailable
from swarm.link import Link
from swarm.records import Vm
from swarm.store import Store
from swarm.tasks import first_of

T = TypeVar("T")
# Less than the minute for which a guest keeps an exec that nobody is attached to.
PATIENCE = 30
SLACK = 35  # what an owner gets on top of the time that it is meant to take
_RETRY_PAUSE = 0.2


class Owners:
    def __init__(self, store: Store, peers: Peers) -> None:
        self._store = store
        self._peers = peers

    async def call(self, vm: Vm, request: VmCall) -> Link:
        if not vm.node_id:
            raise Conflict(f"{vm.name} has not been placed on a node: {vm.reason or 'try again'}")
        return await self._peers.call(vm.node_id, request)

    async def await_compliance(self, vm: Vm) -> None:
        """Until the guest is as the state now says. One that is not running will be when it starts."""
        if vm.state == "running":
            await self.follow(
                vm.id, lambda version: AwaitCompliance(vm.id, version), lambda link: link.expect(Done, SLACK)
            )

    async def follow(
        self, vm_id: str, request: Callable[[int], VmCall], converse: Callable[[Link], Awaitable[T]]
    ) -> T:
        """Repeats the call until `converse` returns. `request` says where the last attempt got to.

        A first call that reaches nobody fails at once.
        """
        give_up_at = 0.0

        async def attempt(vm: Vm) -> T:
            nonlocal give_up_at
            with await self.call(vm, request(self._store.state.version)) as link:
                began = time.monotonic()
                try:
                    return await converse(link)
                finally:
                    # A call that is accepted and then fails at once, again and again, is no progress.
                    if not give_up_at or time.monotonic() - began > PATIENCE / 3 or link.received > 2:
                        give_up_at = time.monotonic() + PATIENCE

        async def interrupt_on_move(vm: Vm) -> T:
            await self._store.until(lambda: self._has_moved(vm))
            raise Unavailable(f"{vm.name} has moved")

        while True:
            vm = existing_vm(self._store.state, vm_id)
            try:
                return await first_of(attempt(vm), interrupt_on_move(vm))
            except Unavailable:
                if self._has_moved(vm):
                    continue
                if time.monotonic() > give_up_at:
                    raise
            await asyncio.sleep(_RETRY_PAUSE)

    def _has_moved(self, vm: Vm) -> bool:
        now = self._store.state.vms.get(vm.id)
        return now is not None and now.epoch != vm.epoch
