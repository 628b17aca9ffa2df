"""Stands where the agent does: runs one Overlay, and makes the calls that arrive as lines of JSON."""

import asyncio
import sys
from pathlib import Path

import msgspec

from swarm.errors import IgniteError
from swarm.overlay import carrying, network, retirement, translations, underlay
from swarm.overlay.conntrack import Flow
from swarm.overlay.network import Overlay
from swarm.overlay.plan import NOTHING, Layout, Share

network.SEGMENT_TIMEOUT = 0.5
retirement.GRACE_PERIOD = 0  # so the second `check` removes an address
given = {}


async def call(overlay, method, arguments):
    match method:
        case "apply":
            layout, shares = msgspec.convert(arguments[0], tuple[Layout, dict[str, Share]])
            wanted = dict.fromkeys(given, NOTHING) | shares
            changed = {owner: share for owner, share in wanted.items() if given.get(owner) != share}
            given.update(changed)
            await overlay.apply(layout, changed)
            return await overlay.settle()
        case "create_tap_early":
            tap = asyncio.create_task(overlay.create_tap(*arguments[1:]))
            await asyncio.sleep(0)
            await call(overlay, "apply", arguments)
            return await tap
        case "portable_flows":
            return await carrying.flows_to_carry(*arguments, asyncio.sleep(0))
        case "begin_departure":
            overlay.paused = asyncio.Event()
            overlay.departure = asyncio.create_task(
                carrying.flows_to_carry(*arguments, overlay.paused.wait())
            )
            return await asyncio.sleep(0.1)  # so that, as a rule, its survey is over
        case "end_departure":
            overlay.paused.set()
            return await overlay.departure
        case "take_over":
            return await carrying.take_over(msgspec.convert(arguments[0], list[Flow]))
        case "end_translations":
            return await translations.end_translations(*arguments)
        case "keep_idle_connections":
            overlay.keeper = asyncio.create_task(translations.keep_idle_connections())
            return None
        case "remove_taps_except":
            return await overlay.remove_taps_except({tuple(tap) for tap in arguments[0]})
        case "check_firewall":
            from agent.doctor import check_firewall  # slow to import

            return await check_firewall()
        case "wireguard":
            return overlay.wireguard
    return await getattr(overlay if hasattr(overlay, method) else underlay, method)(*arguments)


async def main(directory, tag, *resolvers):
    overlay = Overlay(Path(directory), tag, resolvers)
    while line := await asyncio.to_thread(sys.stdin.readline):
        method, *arguments = msgspec.json.decode(line)
        try:
            reply = {"result": await call(overlay, method, arguments)}
        except IgniteError as error:
            reply = {"code": error.code, "message": str(error)}
        print(msgspec.json.encode(reply).decode(), flush=True)
    await overlay.close()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
