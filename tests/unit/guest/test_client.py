"""The host's side against a guest that misbehaves, and against bad input."""

import asyncio

import pytest

from agent.guest import WORKLOAD, BootContract, GuestLost, ProcessSpec, StartFailed
from agent.guest.wire import MAX_ANSWER_SIZE, Kind, Tag
from swarm.errors import InvalidInput
from tests.unit.guest.scripted import UNASKED, answer, scripted_guest


async def test_an_earlier_connections_leftovers_are_ignored(tmp_path):
    async with scripted_guest(tmp_path, answer) as guest:
        assert not guest.booted
        await guest.set_clock()


@pytest.mark.parametrize(
    "respond",
    [
        lambda request: UNASKED,
        lambda request: b"noise\xc0",
        lambda request: b"\xc0" * (MAX_ANSWER_SIZE + 1),
        lambda request: answer(request, (Tag.DATA, bytes(2 * MAX_ANSWER_SIZE))),
        lambda request: answer(request, (Tag.DATA, b"\xff" * 20)),
        lambda request: answer(request, (Tag.OFFSET, 2**64 - 1), (Tag.DATA, b"\1")),
    ],
    ids=["unasked", "damaged", "empty frames", "too long", "not records", "offset overflows"],
)
async def test_a_guest_that_breaks_the_protocol_is_dropped(tmp_path, respond):
    async with scripted_guest(tmp_path, respond) as guest:
        with pytest.raises(GuestLost, match="the VM sent"):
            await anext(guest.output(WORKLOAD, 0))
        with pytest.raises(GuestLost):
            await guest.set_clock()


async def test_a_refusal_is_bounded(tmp_path):
    def refuse(request):
        return answer(request, (Tag.EXIT_CODE, 2**40), (Tag.TEXT, b"x" * 9000), kind=Kind.FAILED)

    async with scripted_guest(tmp_path, refuse) as guest:
        with pytest.raises(StartFailed) as failure:
            await guest.start_exec(1, ProcessSpec(["true"]))
    assert (failure.value.exit_code, len(str(failure.value))) == (125, 500)


async def test_closing_fails_whoever_waits(tmp_path):
    async with scripted_guest(tmp_path, lambda request: b"") as guest:
        asyncio.get_running_loop().call_soon(guest.close)
        with pytest.raises(GuestLost):
            await guest.write_input(WORKLOAD, 0, b"x")


@pytest.mark.parametrize(
    ("contract", "cause"),
    [
        (BootContract("h", ProcessSpec([])), "no command"),
        (BootContract("h", ProcessSpec(["a\0b"])), "NUL"),
        (BootContract("h", ProcessSpec(["\ud800"])), "Unicode"),
        (BootContract("h", ProcessSpec(["a"], ["NAME"])), "NAME=VALUE"),
        (BootContract("h", ProcessSpec(["a" * (1 << 20)])), "exceed"),
        (BootContract("h\n1.2.3.4 bank", ProcessSpec(["a"])), "host name"),
        (BootContract("h" * 65, ProcessSpec(["a"])), "host name"),
    ],
)
async def test_a_bad_contract_is_refused_and_the_connection_lives(tmp_path, contract, cause):
    async with scripted_guest(tmp_path, answer) as guest:
        with pytest.raises(InvalidInput, match=cause):
            await guest.boot(contract)
        await guest.set_clock()
