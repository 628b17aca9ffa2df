"""A moving VM's calls of virtual addresses, whose translations go with it to its new node."""

import asyncio
import contextlib
from collections.abc import Collection, Coroutine, Iterable
from typing import Any

from swarm.overlay.conntrack import Conntrack, Flow, NewFlows
from swarm.overlay.kernel import explained
from swarm.tasks import first_of

_SURVEY_INTERVAL = 1


def _portable_flows(table: Conntrack, addresses: Iterable[str]) -> list[Flow]:
    return [flow for address in addresses for flow in table.flows_from(address) if flow.is_portable]


def _survey(addresses: Iterable[str]) -> list[Flow]:
    with Conntrack() as table:
        return [flow for flow in _portable_flows(table, addresses) if not flow.is_closed]


def _since_survey(addresses: Collection[str], surveyed: list[Flow], news: NewFlows) -> list[Flow]:
    if (opened := news.opened_by(addresses)) is None:
        return _survey(addresses)
    with Conntrack() as table:
        candidates = {(flow.protocol, flow.request): flow for flow in (*surveyed, *opened)}.values()
        present = (table.look_up(flow) for flow in candidates if flow.is_portable)
        return [flow for flow in present if flow and flow.is_portable and not flow.is_closed]


async def flows_to_carry(addresses: Collection[str], until_paused: Coroutine[Any, Any, object]) -> list[Flow]:
    """Returns once the VM is paused, and can open no more.

    The kernel takes over 10 ms to search even an empty table. So that is done while the VM still runs, and
    its pause is left with the flows that have been opened since.
    """
    latest: tuple[list[Flow], NewFlows] | None = None

    async def keep_surveying() -> None:
        nonlocal latest
        while True:
            with contextlib.ExitStack() as opened:
                news = opened.enter_context(NewFlows())
                latest = await asyncio.to_thread(_survey, addresses), news
                listening.close()
                listening.push(opened.pop_all())
            await asyncio.sleep(_SURVEY_INTERVAL)

    with explained("read the VM's connections"), contextlib.ExitStack() as listening:
        await first_of(until_paused, keep_surveying())
        if latest is None:
            return await asyncio.to_thread(_survey, addresses)
        return await asyncio.to_thread(_since_survey, addresses, *latest)


async def take_over(flows: Iterable[Flow]) -> None:
    """Harmless while the VM is still elsewhere. They are forgotten when its taps are removed."""

    def insert() -> None:
        with Conntrack() as table:
            for flow in flows:
                table.insert(flow)

    with explained("take the VM's connections over"):
        await asyncio.to_thread(insert)


def forget_portable_flows(addresses: Iterable[str]) -> None:
    """For VMs that have no copy on this node any more. Blocks."""
    with Conntrack() as table:
        for flow in _portable_flows(table, addresses):
            table.delete(flow)
