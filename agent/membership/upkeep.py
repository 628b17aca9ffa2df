"""Keeps the seat true to the machine and to the log, with nobody asking."""

import asyncio
import logging
import os
import shutil

from msgspec.structs import replace

from agent.membership.leaving import become_alone, is_released
from agent.membership.seat import Seat
from swarm.commands.nodes import UpdateNode
from swarm.errors import IgniteError
from swarm.levels import cluster_level
from swarm.records import Platform

INTERVAL = 2
ADDRESS_INTERVAL = 10
RESERVE_INTERVAL = 60
_RESERVE_BYTES = 16 << 20
_ROOM_TO_RESUME = 1 << 20
log = logging.getLogger(__name__)


class Upkeep:
    def __init__(self, seat: Seat, platform: Platform) -> None:
        self._seat = seat
        self._store = seat.store
        self._platform = platform
        self._next_address_check = self._next_reserve_check = 0.0
        self._level = 0
        self._reserve = seat.config.data_dir / "reserve"

    async def run(self) -> None:
        async for _ in self._store.changes(INTERVAL, hurried=False):
            if self._seat.has_lost_log or self._seat.lock.locked():
                continue
            try:
                async with self._seat.lock:
                    await self._tend_seat()
                await self._inform_swarm()
            except (IgniteError, OSError) as error:
                log.warning("%s", error)
                await asyncio.sleep(INTERVAL)

    async def _tend_seat(self) -> None:
        seat, now = self._seat, asyncio.get_running_loop().time()
        if self._store.out_of_order:
            await self._reopen_log()
            return
        if now >= self._next_reserve_check:
            self._next_reserve_check = now + RESERVE_INTERVAL
            await asyncio.to_thread(self._keep_reserve)
        if is_released(seat):
            await become_alone(seat)
        elif seat.in_swarm and (now >= self._next_address_check or not seat.ports.are_open):
            self._next_address_check = now + ADDRESS_INTERVAL
            if not seat.ports.are_open or await seat.find_address() != seat.address:
                await seat.go_online()
                log.info("this node's address is %s", seat.address)

    def _keep_reserve(self) -> None:
        """Room that is given up when the disk is full, so that the log can still carry an `ign rm`."""
        if not self._reserve.exists() and shutil.disk_usage(self._reserve.parent).free >= 2 * _RESERVE_BYTES:
            with self._reserve.open("wb") as reserve:
                os.posix_fallocate(reserve.fileno(), 0, _RESERVE_BYTES)

    async def _reopen_log(self) -> None:
        """After a failed write, as on a full disk. Only what is on the disk counts, so it is read again."""
        await asyncio.to_thread(self._reserve.unlink, missing_ok=True)
        await asyncio.sleep(INTERVAL)
        if shutil.disk_usage(self._seat.config.data_dir).free >= _ROOM_TO_RESUME:
            await self._store.raft.close()
            await self._seat.open_log()
            log.info("opened the Raft log again")

    async def _inform_swarm(self) -> None:
        """Of what only this node knows: its own facts, and the images that it brought along."""
        seat, store = self._seat, self._store
        node = store.state.nodes.get(store.node_id)
        if not (store.is_synced and node):
            return
        facts = seat.facts(seat.address)
        # A node that ran an older release until now has overlooked some facts, so all say theirs again.
        level = cluster_level(store.state)
        has_risen, known = level > self._level, store.state.platforms.get(node.platform)
        if has_risen or (node.facts, known) != (facts, self._platform):
            await store.write(UpdateNode(node_id=node.id, facts=facts, platform=self._platform))
        self._level = level
        if images := seat.identity.unannounced_images:
            for image in images:
                names = tuple(name for name in image.names if name not in store.state.tags)  # the swarm's win
                await store.write(replace(image, names=names, origin=node.id))
            async with seat.dataplane.lock:
                if seat.identity.node_id == node.id:
                    await seat.identity_file.update(unannounced_images=())
            store.notify()
