"""The agent's whole path into a VM, from the API's side down to the channel, against a guest that lies."""

import asyncio
import contextlib
import itertools
import json
import socket
import struct
from types import SimpleNamespace

import pytest

from agent.api import usage
from agent.guest import GuestLost, ProcessSpec, ration
from agent.guest.helpers import Helper, Job
from agent.guest.wire import Kind, Tag
from agent.peers.framing import FRAMING
from agent.peers.listener import Conversations
from agent.remote.helpers import helper_output, helper_process
from agent.vms.calls import serve_vm_call
from swarm.errors import Conflict, HostError, Unavailable
from swarm.link import Link
from swarm.records import Vm
from swarm.specs import VmSpec
from tests.unit.guest.scripted import answer, scripted_guest

VM = Vm(id="1", name="liar", created=0, serial=0, spec=VmSpec(image="x"), attachments=(), state="running")
USAGE = dict.fromkeys(usage._Usage.__struct_fields__, 1)


def record(kind, data):
    return struct.pack("<BqI", kind, 0, len(data)) + data


def ending(code):
    return record(3, struct.pack("<i", code))


@contextlib.asynccontextmanager
async def owners_of_guest(directory, outputs):
    """The guest answers each read with the next of `outputs`, claims offset 0 for all, and then is silent."""
    outputs = iter(outputs)

    def respond(request):
        if request.kind != Kind.READ:
            return answer(request) if request.number(Tag.REQUEST) else b""
        output = next(outputs, None)
        return b"" if output is None else answer(request, (Tag.DATA, output))

    async with scripted_guest(directory, respond, level=1) as guest:
        local = SimpleNamespace(guest_with_files=lambda: contextlib.nullcontext(guest))

        async def serve(link):
            await serve_vm_call(link, local, await link.receive())

        async def follow(_vm_id, request, converse):
            near, far = socket.socketpair()
            conversations.serve(far)
            with await Link.over(FRAMING, near, "the owner") as link:
                await link.send(request(0))
                return await converse(link)

        conversations = Conversations(FRAMING, serve)
        try:
            yield SimpleNamespace(follow=follow)
        finally:
            await conversations.close()


def packing(owners, **options):
    process = helper_process(owners, VM, Helper(Job.PACK))
    return process, helper_output(process, VM, **options)


async def test_output_that_nobody_reads_is_not_piled_up(tmp_path):
    async with owners_of_guest(tmp_path, itertools.repeat(record(1, bytes(60_000)))) as owners:
        process, parts = packing(owners)
        await anext(parts)
        async with asyncio.timeout(60):
            while process._unread_bytes <= 4 << 20:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        with pytest.raises(HostError, match="without waiting"):
            _ = [part async for part in parts]


@pytest.mark.parametrize("outputs", [[], itertools.repeat(record(2, b"."))], ids=["silent", "stalling"])
async def test_a_helper_that_gives_nothing_is_given_up_on(tmp_path, outputs):
    async with owners_of_guest(tmp_path, outputs) as owners:
        with pytest.raises(Unavailable, match="sent nothing"):
            await anext(packing(owners, patience=0.2)[1])


async def test_a_complaint_is_one_short_harmless_line(tmp_path):
    async with owners_of_guest(tmp_path, [record(2, b"\x1b[2J\n" * 9000) + ending(1)]) as owners:
        with pytest.raises(Conflict) as failure:
            await anext(packing(owners)[1])
    assert str(failure.value).isprintable()
    assert len(str(failure.value)) < 700


async def test_an_endless_report_is_cut_off(tmp_path, monkeypatch):
    monkeypatch.setattr(usage, "MAX_REPORT_BYTES", 1 << 20)
    async with owners_of_guest(tmp_path, itertools.repeat(record(1, b" " * 60_000))) as owners:
        with pytest.raises(HostError, match="exceeds"):
            await usage.read_processes(owners, VM)


@pytest.mark.parametrize(
    "report",
    [
        b"",
        b"\xff",
        b'{"a":' * 9000,
        *(json.dumps(USAGE | {"recent_ms": bad}).encode() for bad in (0, -1, 10**30)),
    ],
    ids=range(6),
)
async def test_a_senseless_report_is_refused(tmp_path, report):
    async with owners_of_guest(tmp_path, [record(1, report) + ending(0)]) as owners:
        with pytest.raises(HostError, match="makes no sense"):
            await usage.read_usage(owners, VM)


async def test_a_guest_cannot_claim_more_than_it_was_given(tmp_path):
    report = json.dumps(USAGE | {"recent_cpu_ms": 2**62, "memory_bytes": 2**62}).encode()
    async with owners_of_guest(tmp_path, [record(1, report) + ending(0)]) as owners:
        view = await usage.read_usage(owners, VM)
    assert (view.cpu_percent, view.memory_bytes) == (100, 512 << 20)


async def test_a_guest_that_answers_reads_with_nothing_is_dropped(tmp_path):
    async with scripted_guest(tmp_path, answer) as guest:
        with pytest.raises(GuestLost, match="empty"):
            await anext(guest.output(0, 0))


async def test_a_ragged_list_of_ports_is_read_as_far_as_it_goes(tmp_path):
    async with scripted_guest(tmp_path, lambda request: answer(request, (Tag.DATA, b"\x50\0\1"))) as guest:
        assert (await guest.sockets()).listening == {80}


async def test_a_guest_that_has_had_its_share_of_the_agent_waits(tmp_path, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0, thread_time=lambda: 0)
    monkeypatch.setattr(ration, "time", clock)
    async with scripted_guest(tmp_path, answer) as guest:
        await guest.set_clock()
        clock.thread_time = itertools.count(0, 3600).__next__
        await guest.set_clock()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(guest.set_clock(), 0.2)


@pytest.mark.parametrize("spec", [ProcessSpec(["sh"], tty=True), Helper(Job.PROCESSES)])
async def test_an_older_init_is_not_asked_for_what_it_would_get_wrong(tmp_path, spec):
    async with scripted_guest(tmp_path, answer, level=0) as guest:
        with pytest.raises(Conflict, match="restart the VM"):
            await guest.start_exec(1, spec)
        await guest.start_exec(1, ProcessSpec(["sh"]))
