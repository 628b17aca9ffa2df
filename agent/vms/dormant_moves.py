"""Moves a hibernated VM, through the same stages in the log as a teleport."""

import asyncio
import contextlib
import time

from agent.peers.client import Peers
from agent.peers.messages import Done
from agent.peers.vm_calls import LogRecords, ReadLog
from agent.snapshots.messages import TakeHibernated
from agent.vms.calls import serve_vm_call
from agent.vms.local import LocalVm
from agent.vms.supervisor import Supervisor
from swarm.commands.moves import AbortMove, ClaimMove, CommitMove, FinishMove
from swarm.errors import IgniteError, Unavailable
from swarm.link import Link
from swarm.records import MoveFigures, Vm
from swarm.store import Store
from swarm.tasks import first_of
from swarm.teleport.ownership import called_off, fail_if_called_off, stage_of


async def send_hibernated(store: Store, peers: Peers, vm: Vm, local: LocalVm) -> None:
    assert vm.move
    move, began = vm.move, time.monotonic()

    async def hand_over(link: Link) -> None:
        try:
            async with asyncio.timeout(move.limits.timeout):
                with contextlib.suppress(Unavailable):  # the destination says why it has hung up
                    await serve_vm_call(link, local, ReadLog(vm.id, 0, cursor=0, follow=False))
                await link.expect(Done)
        except TimeoutError:
            raise Unavailable(f"it took over {move.limits.timeout:g} s; raise --timeout") from None

    try:
        await store.insist(ClaimMove(vm_id=vm.id, move_id=move.id))
        with await peers.call(move.destination, TakeHibernated(vm.id, store.state.version, move.id)) as link:
            await first_of(hand_over(link), fail_if_called_off(store, vm, move.id))
            await store.insist(CommitMove(vm_id=vm.id, move_id=move.id))
    except (IgniteError, OSError) as error:
        await store.insist(AbortMove(vm_id=vm.id, move_id=move.id, reason=str(error)))
        raise
    figures = MoveFigures(rounds=0, bytes=0, total_ms=(time.monotonic() - began) * 1000, downtime_ms=0)
    await store.insist(FinishMove(vm_id=vm.id, move_id=move.id, figures=figures))


async def take_hibernated(store: Store, supervisor: Supervisor, link: Link, request: TakeHibernated) -> None:
    def is_decided() -> bool:
        return stage_of(store.state, request.vm_id, request.move_id) != "copying"

    async def take() -> None:
        await local.time_machine.restorer.arrive(vm)
        while isinstance(message := await link.receive(), LogRecords):
            await local.log.append(message.records, message.cursor)
        await link.send(Done())
        await link.hung_up()

    if is_decided():
        raise called_off(store.state, request.move_id)
    vm = store.state.vms[request.vm_id]
    local = await supervisor.reserve_for_arrival(vm, supervisor.host.platform)
    try:
        await first_of(take(), store.until(is_decided))
    finally:
        supervisor.end_transit(local)
