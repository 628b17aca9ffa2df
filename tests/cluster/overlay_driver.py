"""Stands where the agent does: runs one Overlay, and makes the calls that arrive as lines of JSON."""

import asyncio
import sys
from pathlib import Path

import msgspec

from swarm.errors import IgniteError
from swarm.overlay import underlay
from swarm.overlay.network import Overlay
from swarm.overlay.plan import Plan


async def call(overlay, method, arguments):
    match method:
        case "apply":
            return await overlay.apply(msgspec.convert(arguments[0], Plan))
        case "remove_taps_except":
            return await overlay.remove_taps_except({tuple(tap) for tap in arguments[0]})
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
