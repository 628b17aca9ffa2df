"""Routes about this node, and about the swarm as a whole."""

import os
from collections.abc import Awaitable, Callable
from importlib.metadata import version

from aiohttp import web

from agent.api.exchange import flag, refresh_if_possible, request_id, stream_file
from agent.api.routing import BYTES, Route, get, post
from agent.backup import gather_blobs, read_backup, write_backup
from agent.images.peers import ImageFetcher
from agent.images.store import BlobStore
from agent.membership.joining import init_swarm, join_swarm
from agent.membership.leaving import leave_swarm
from agent.membership.recovering import check_can_restore, recover_swarm, restore_swarm
from agent.membership.seat import Seat
from swarm.api.cluster import (
    Check,
    Info,
    InitRequest,
    Invitation,
    JoinRequest,
    LeaveRequest,
    SwarmUpdateRequest,
    SwarmView,
)
from swarm.commands.cluster import RotateToken, SetAutoRebalance
from swarm.errors import Conflict, Unavailable
from swarm.join.token import SECRET_BYTES, Token
from swarm.tasks import uninterrupted


class SwarmRoutes:
    def __init__(
        self,
        seat: Seat,
        blobs: BlobStore,
        images: ImageFetcher,
        examine: Callable[[], Awaitable[list[Check]]],
    ) -> None:
        self._seat = seat
        self._store = seat.store
        self._blobs = blobs
        self._images = images
        self._examine = examine
        self._version = version("ignite-swarm")

    def routes(self) -> list[Route]:
        return [
            get("/info", self._info, "Show this node"),
            get("/doctor", self._doctor, "Examine this node"),
            get("/swarm", self._inspect, "Show the swarm's settings"),
            post("/swarm/update", self._update, "Change the swarm's settings"),
            post("/swarm/init", self._init, "Start a swarm"),
            post("/swarm/join", self._join, "Join a swarm"),
            post("/swarm/leave", self._leave, "Leave the swarm"),
            get("/swarm/join-token", self._join_token, "Show how to join"),
            post("/swarm/join-token/rotate", self._rotate, "Replace the join token"),
            get("/swarm/backup", self._backup, "Back the swarm up", query={"no_images": bool}, sends=BYTES),
            post(
                "/swarm/restore",
                self._restore,
                "Start a swarm from a backup",
                query={"advertise_address": str},
                takes=BYTES,
            ),
            post("/swarm/recover", self._recover, "Make this node the only member of its swarm"),
        ]

    def _check_in_swarm(self) -> None:
        if not self._seat.in_swarm:
            raise Conflict("this node is not part of a swarm; `ign swarm init` starts one")

    async def _info(self, request: web.Request) -> Info:
        seat = self._seat
        identity = seat.identity
        return Info(self._version, identity.node_id, seat.config.name, identity.cluster_id, seat.in_swarm)

    async def _doctor(self, request: web.Request) -> list[Check]:
        try:
            await self._store.refresh()
            state = Check("state", "ok", "up to date")
        except Unavailable as error:
            state = Check.from_error("state", "failed", error)
        return [state, *await self._examine()]

    async def _inspect(self, request: web.Request) -> SwarmView:
        await refresh_if_possible(request, self._store)
        cluster = self._store.state.cluster
        return SwarmView(cluster.id, cluster.auto_rebalance)

    async def _update(self, request: web.Request, body: SwarmUpdateRequest) -> SwarmView:
        if body.auto_rebalance is not None:
            await self._store.write(SetAutoRebalance(enabled=body.auto_rebalance), request_id(request))
        return await self._inspect(request)

    async def _init(self, request: web.Request, body: InitRequest) -> Invitation:
        await uninterrupted(init_swarm(self._seat, body.advertise_address))
        return await self._join_token(request)

    async def _join(self, request: web.Request, body: JoinRequest) -> Info:
        await uninterrupted(join_swarm(self._seat, body.address, body.token, body.advertise_address))
        return await self._info(request)

    async def _leave(self, request: web.Request, body: LeaveRequest) -> Info:
        await uninterrupted(leave_swarm(self._seat, body.force))
        return await self._info(request)

    async def _join_token(self, request: web.Request) -> Invitation:
        self._check_in_swarm()
        await refresh_if_possible(request, self._store)
        address = f"{self._seat.address}:{self._seat.config.network.join_port}"
        return Invitation(Token.of(self._store.state.cluster).text(), address)

    async def _rotate(self, request: web.Request) -> Invitation:
        self._check_in_swarm()
        await self._store.write(RotateToken(join_secret=os.urandom(SECRET_BYTES)), request_id(request))
        return await self._join_token(request)

    async def _backup(self, request: web.Request) -> web.StreamResponse:
        self._check_in_swarm()
        without_images = flag(request, "no_images")
        await refresh_if_possible(request, self._store)
        tables = self._store.state.tables()
        with self._blobs.holding():
            blobs = [] if without_images else await gather_blobs(tables, self._images)
            return await stream_file(request, BYTES.media_type, write_backup(tables, blobs, self._blobs))

    async def _restore(self, request: web.Request) -> Invitation:
        check_can_restore(self._seat)  # before the upload, and again after it
        with self._blobs.holding():
            state = await read_backup(request.content.readexactly, self._blobs)
            await uninterrupted(restore_swarm(self._seat, state, request.query.get("advertise_address", "")))
        return await self._join_token(request)

    async def _recover(self, request: web.Request) -> Invitation:
        await uninterrupted(recover_swarm(self._seat))
        return await self._join_token(request)
