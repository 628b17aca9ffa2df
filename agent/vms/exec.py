"""Relays an exec between a peer call and the guest. The two ends hold all its state, and this holds none."""

import asyncio
import contextlib

from agent.guest import WORKLOAD, Exit, Guest
from agent.peers.vm_calls import (
    AttachExec,
    AttachHelper,
    AttachInput,
    ExecInput,
    ExecOutput,
    ExecStarted,
    InputTaken,
    OutputTaken,
    ReleaseExec,
)
from agent.vms.local import LocalVm
from agent.vms.processes import exec_process
from swarm.link import Link
from swarm.tasks import first_of


async def serve_exec(link: Link, local: LocalVm, request: AttachExec) -> None:
    guest = await local.guest()
    if request.start:
        intent = local.resources.intent
        process = exec_process(intent.image, intent.spec, request.start)
        await guest.start_exec(request.process_id, process)
    await _relay(link, guest, request)


async def serve_helper(link: Link, local: LocalVm, request: AttachHelper) -> None:
    async with local.guest_with_files() as guest:
        if request.start:
            await guest.start_exec(request.process_id, request.start)
        await _relay(link, guest, request)


async def serve_input(link: Link, local: LocalVm, request: AttachInput) -> None:
    guest = await local.guest()
    await link.send(ExecStarted())
    inputs: asyncio.Queue[ExecInput] = asyncio.Queue(1)
    await first_of(
        _listen(link, guest, WORKLOAD, inputs), _relay_input(link, guest, WORKLOAD, inputs, request.writer)
    )


async def _relay(link: Link, guest: Guest, request: AttachExec | AttachHelper) -> None:
    await link.send(ExecStarted())
    # Input has a task of its own: a process that is blocked on its output takes no input until it is read.
    inputs: asyncio.Queue[ExecInput] = asyncio.Queue(1)
    await first_of(
        _listen(link, guest, request.process_id, inputs),
        _relay_output(link, guest, request),
        _relay_input(link, guest, request.process_id, inputs),
    )


async def _listen(link: Link, guest: Guest, process_id: int, inputs: asyncio.Queue[ExecInput]) -> None:
    while not isinstance(message := await link.receive(), ReleaseExec):
        if isinstance(message, OutputTaken):
            guest.acknowledge(process_id, message.offset)
        elif isinstance(message, ExecInput):
            await inputs.put(message)
    await guest.release(process_id)


async def _relay_output(link: Link, guest: Guest, request: AttachExec | AttachHelper) -> None:
    async with contextlib.aclosing(guest.output(request.process_id, request.offset)) as batches:
        async for batch in batches:
            chunks: list[tuple[int, bytes]] = [(i.stream, i.data) for i in batch if not isinstance(i, Exit)]
            last = batch[-1]
            await link.send(ExecOutput(chunks, last.end, last.code if isinstance(last, Exit) else None))
    await asyncio.Future()  # until the caller has the exit code, and releases the process


async def _relay_input(
    link: Link, guest: Guest, process_id: int, inputs: asyncio.Queue[ExecInput], writer: int = 0
) -> None:
    while True:
        message = await inputs.get()
        if message.data:
            await guest.write_input(process_id, message.offset, message.data, writer)
        else:
            await guest.close_input(process_id)
        await link.send(InputTaken())
