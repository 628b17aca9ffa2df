"""Answers the calls that reach into a VM on this node."""

from agent.peers import vm_calls
from agent.peers.messages import Done, VmCall
from agent.vms.exec import serve_exec
from agent.vms.local import LocalVm
from swarm.link import Link
from swarm.tasks import first_of


async def serve_vm_call(link: Link, local: LocalVm, request: VmCall) -> None:
    match request:
        case vm_calls.ReadLog():
            await first_of(_send_log(link, local, request), link.hung_up())
        case vm_calls.SignalVm():
            await local.signal(request.signal)
            await link.send(Done())
        case vm_calls.AttachExec():
            await serve_exec(link, local, request)


async def _send_log(link: Link, local: LocalVm, request: vm_calls.ReadLog) -> None:
    await local.log.recover()
    cursor, end = request.cursor, local.log.end
    while request.follow or cursor < end:
        was_complete = local.log.is_complete
        cursor, records = await local.log.read(cursor)
        if records:
            await link.send(vm_calls.LogRecords(cursor, records))
            cursor += len(records)
        elif was_complete or not request.follow:
            break
        else:
            await local.log.wait_beyond(cursor)
    await link.send(Done())
