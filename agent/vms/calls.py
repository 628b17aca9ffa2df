"""Answers the calls that reach into a VM on this node."""

import contextlib

from agent.peers import vm_calls
from agent.peers.messages import Done, VmCall
from agent.vms.exec import serve_exec, serve_helper, serve_input
from agent.vms.local import LocalVm
from swarm.link import Link
from swarm.tasks import first_of


async def serve_vm_call(link: Link, local: LocalVm, request: VmCall) -> None:
    match request:
        case vm_calls.ReadLog():
            await first_of(_send_log(link, local, request), link.hung_up())
        case vm_calls.HoldLog():
            with local.log.hold(request.cursor) as move:
                while True:
                    move((await link.expect(vm_calls.OutputTaken)).offset)
        case vm_calls.SignalVm():
            await local.signal(request.signal)
            await link.send(Done())
        case vm_calls.AttachExec():
            await serve_exec(link, local, request)
        case vm_calls.AttachHelper():
            await serve_helper(link, local, request)
        case vm_calls.AttachInput():
            await serve_input(link, local, request)
        case vm_calls.SeekLog(lines=None):
            await link.send(vm_calls.LogPosition(await local.log.find_run(), 0))
        case vm_calls.SeekLog(lines=int(lines)):
            await link.send(vm_calls.LogPosition(*await local.log.find_tail(lines)))
        case vm_calls.SignalExec():
            await (await local.guest()).signal(request.process_id, request.signal, group=True)
            await link.send(Done())
        case vm_calls.ResizeTerminal():
            await (await local.guest()).resize(request.process_id, request.size)
            await link.send(Done())


async def _send_log(link: Link, local: LocalVm, request: vm_calls.ReadLog) -> None:
    await local.log.recover()
    cursor, end = request.cursor, local.log.end
    if request.follow:
        async with contextlib.aclosing(local.log.follow(cursor)) as parts:
            async for cursor, records in parts:
                await link.send(vm_calls.LogRecords(cursor, records))
    else:
        while cursor < end and (part := await local.log.read(cursor))[1]:
            await link.send(vm_calls.LogRecords(*part))
            cursor = part[0] + len(part[1])
    await link.send(Done())
