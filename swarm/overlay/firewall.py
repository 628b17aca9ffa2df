"""Loads our nftables rules, one transaction for each change, and notices when they may be gone."""

import os
import socket
import struct

from swarm.host.tools import run_tool
from swarm.overlay import rules
from swarm.overlay.plan import Plan

_NETLINK_NETFILTER = 12
_NLM_F_REQUEST = 1
_NLMSG_ERROR = 2
_NFT_GET_GENERATION = 10 << 8 | 16


def _generation() -> int:
    """The kernel's count of nftables transactions. Asking takes no lock and starts no process."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER) as netlink:
        netlink.send(struct.pack("=IHH12x", 20, _NFT_GET_GENERATION, _NLM_F_REQUEST))
        reply = netlink.recv(4096, socket.MSG_DONTWAIT)
    kind, status = struct.unpack_from("=4xH10xi", reply)
    if kind == _NLMSG_ERROR:
        raise OSError(-status, f"nftables: {os.strerror(-status)}")
    return int.from_bytes(reply[24:28], "big")  # the first attribute


def _table_inputs(plan: Plan) -> object:
    return (
        plan.tunnel and plan.tunnel.subnet,
        plan.segment_address,
        plan.segment_address_range,
        {(segment.vni, segment.subnet, segment.gateway) for segment in plan.segments},
    )


class Firewall:
    def __init__(self) -> None:
        self._loaded: Plan | None = None
        self._generation: int | None = None  # what our last transaction left

    def is_untouched(self) -> bool:
        """False after anybody else's transaction, too: loading ours again is cheaper than comparing."""
        return self._loaded is not None and self._generation == _generation()

    async def apply(self, plan: Plan) -> None:
        loaded = self._loaded
        if loaded is None or _table_inputs(loaded) != _table_inputs(plan):
            await self.reload(plan)
        elif loaded.ports != plan.ports:
            if self.is_untouched():
                await self._load(plan, rules.port_changes(loaded.ports, plan.ports))
            else:
                await self.reload(plan)

    async def reload(self, plan: Plan) -> None:
        await self._load(plan, rules.tables(plan) + rules.port_changes((), plan.ports))

    async def _load(self, plan: Plan, script: str) -> None:
        self._loaded = None
        if script:
            expected = _generation() + 1
            await run_tool("nft", "-f", "-", stdin=script.encode())
            self._generation = expected
        self._loaded = plan
