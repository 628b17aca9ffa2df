"""The taps behind a VM's network cards. Each has its address's name, or a spare name while on no network."""

import asyncio
import contextlib
import socket
from collections.abc import Mapping

from pyroute2 import IPRoute, NetlinkError

from agent.qemu import Nic, spare_nic
from swarm.overlay.network import Overlay
from swarm.overlay.plan import mac_address
from swarm.records import Vm
from swarm.state import State

_MAX_CARDS = 16

Wiring = Mapping[int, tuple[int, str]]  # the VNI and address of each card that is on a network


def wiring_of(state: State, vm: Vm) -> Wiring:
    return {each.card: (state.networks[each.network].vni, each.address) for each in vm.attachments}


def _link_exists(name: str) -> bool:
    with contextlib.suppress(OSError):
        return bool(socket.if_nametoindex(name))
    return False


def _delete_link(name: str) -> None:
    with IPRoute() as netlink, contextlib.suppress(NetlinkError, OSError):  # it may be going by itself
        netlink.link("del", index=socket.if_nametoindex(name))


class Cards:
    """Every method can be repeated, from wherever it was cut short."""

    def __init__(self, overlay: Overlay, vm_id: str) -> None:
        self._overlay = overlay
        self._vm_id = vm_id

    def _spare_tap(self, card: int) -> str:
        return spare_nic(self._vm_id, card).tap

    async def create(self, count: int, wiring: Wiring) -> tuple[Nic, ...]:
        nics = [spare_nic(self._vm_id, card) for card in range(count)]
        for card, (vni, address) in wiring.items():
            nics[card] = Nic(await self._overlay.create_tap(vni, address), mac_address(address))
        return tuple(nics)

    async def connect(self, wiring: Wiring) -> None:
        for card, nic in wiring.items():
            if _link_exists(self._spare_tap(card)):
                await self._overlay.adopt_tap(self._spare_tap(card), *nic)

    async def disconnect(self, wiring: Wiring) -> None:
        for card, nic in wiring.items():
            if not _link_exists(self._spare_tap(card)):
                await self._overlay.release_tap(*nic, self._spare_tap(card))

    async def remove(self, wiring: Wiring) -> None:
        """Once QEMU has ended. Only a spare tap that began on a network has outlived it."""
        for nic in wiring.values():
            await self._overlay.remove_tap(*nic)
        for name in filter(_link_exists, map(self._spare_tap, range(_MAX_CARDS))):
            await asyncio.to_thread(_delete_link, name)
