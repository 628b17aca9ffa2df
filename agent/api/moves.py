"""Routes about teleports. A move lives in the log, so it goes on whatever becomes of whoever asked for it."""

import asyncio
import contextlib
import hashlib

from aiohttp import web

from agent.api.exchange import (
    JSON_LINES_TYPE,
    problem,
    refresh_if_possible,
    request_id,
    start_stream,
    write_line,
)
from agent.api.routing import Route, get, lines_of, post
from agent.api.views import move_view, past_move_view
from agent.peers.client import Peers
from agent.peers.messages import MoveNews, WatchMove
from swarm.api.moves import MoveEnded, MoveEvent, MoveRequest, MoveView, RebalanceRequest, RebalanceStep
from swarm.commands.moves import AbortMove, RequestMove, can_move
from swarm.decisions.moves import destinations
from swarm.decisions.rebalance import plan_rebalance
from swarm.errors import Conflict, NotFound, Unavailable
from swarm.lookup import find_node, find_vm
from swarm.records import Move, MoveLimits, Vm
from swarm.state import State
from swarm.store import Store
from swarm.tasks import first_of
from swarm.teleport.progress import Phase
from swarm.validation import check_move_limits

# The source adds its figures just after the move has ended.
FIGURES_TIMEOUT = 3
QUORUM_CHECK_INTERVAL = 5


class MoveRoutes:
    def __init__(self, store: Store, peers: Peers) -> None:
        self._store = store
        self._peers = peers

    def routes(self) -> list[Route]:
        return [
            get("/moves", self._list, "List the moves, newest first"),
            post("/moves", self._request, "Begin to move a VM", status=201),
            get("/moves/{move}", self._inspect, "Show a move"),
            get(
                "/moves/{move}/progress",
                self._progress,
                "Stream a move's progress, until it ends",
                sends=lines_of(MoveEvent),
            ),
            post("/moves/{move}/cancel", self._cancel, "Cancel a move"),
            post("/swarm/rebalance", self._rebalance, "Plan, or begin, moves that even the swarm out"),
        ]

    def _live(self, move_id: str) -> tuple[Vm, Move] | None:
        return next((pair for pair in self._store.state.moves() if pair[1].id == move_id), None)

    def _view(self, move_id: str) -> MoveView:
        state = self._store.state
        if live := self._live(move_id):
            return move_view(state, *live)
        if move_id in state.past_moves:
            return past_move_view(state.past_moves[move_id])
        raise NotFound(f"no such move: {move_id[:80]!r}; `ign migrate ls` lists them")

    def _resolve(self, text: str) -> str:
        """A move's id, the start of one, or a VM that is moving."""
        state = self._store.state
        with contextlib.suppress(NotFound):
            vm = find_vm(state, text)
            if vm.move is None:
                raise Conflict(f"{vm.name} is not moving; `ign migrate ls` lists the moves")
            return vm.move.id
        ids = [*(move.id for _, move in state.moves()), *state.past_moves]
        matches = [move_id for move_id in ids if move_id.startswith(text)]
        if len(matches) != 1:
            raise NotFound(f"no such VM or move: {text[:80]!r}; `ign migrate ls` lists the moves")
        return matches[0]

    async def _list(self, request: web.Request) -> list[MoveView]:
        await refresh_if_possible(request, self._store)
        state = self._store.state
        live = [move_view(state, *pair) for pair in reversed(state.moves())]
        return [*live, *map(past_move_view, reversed(state.past_moves.values()))]

    async def _inspect(self, request: web.Request) -> MoveView:
        await refresh_if_possible(request, self._store)
        return self._view(self._resolve(request.match_info["move"]))

    async def _request(self, request: web.Request, body: MoveRequest) -> MoveView:
        key, store = request_id(request), self._store
        limits = MoveLimits(
            max_downtime_ms=body.max_downtime_ms, bandwidth=body.bandwidth, timeout=body.timeout
        )
        check_move_limits(limits)
        await store.refresh()
        if not store.has_applied(key):
            vm = find_vm(store.state, body.vm)
            destination = find_node(store.state, body.to).id if body.to else ""
            if not destination and can_move(vm) and not vm.move:
                destinations(store.state, vm)  # raises if there is none
            await store.write(
                RequestMove(vm_id=vm.id, move_id=key.hex(), destination=destination, limits=limits), key
            )
        return self._view(key.hex())

    async def _cancel(self, request: web.Request) -> MoveView:
        await self._store.refresh()
        move_id = self._resolve(request.match_info["move"])
        if live := self._live(move_id):
            reason = "the move was cancelled"
            await self._store.write(
                AbortMove(vm_id=live[0].id, move_id=move_id, reason=reason, outcome="cancelled")
            )
        view = self._view(move_id)
        if view.state in ("committed", "done"):
            raise Conflict(f"it is too late: {view.vm} now belongs to {view.destination}")
        return view

    async def _progress(self, request: web.Request) -> web.StreamResponse:
        await refresh_if_possible(request, self._store)
        store, move_id = self._store, self._resolve(request.match_info["move"])
        response = await start_stream(request, JSON_LINES_TYPE)

        def has_figures() -> bool:
            past = store.state.past_moves.get(move_id)
            return past is None or past.outcome != "done" or past.figures is not None

        async def until_ended() -> None:
            await store.until(lambda: self._live(move_id) is None)
            await store.until_or_timeout(has_figures, FIGURES_TIMEOUT)

        with contextlib.suppress(ConnectionError):
            try:
                await first_of(until_ended(), self._relay(move_id, response), self._fail_without_quorum())
                await write_line(response, MoveEnded(self._view(move_id)))
            except (Unavailable, NotFound) as error:
                await write_line(response, problem(error))
        return response

    async def _relay(self, move_id: str, response: web.StreamResponse) -> None:
        """Progress is a courtesy: the log alone says how the move ends."""
        if live := self._live(move_id):
            if live[1].stage == "queued":
                await write_line(response, Phase("queued"))
            with (
                contextlib.suppress(Unavailable),
                await self._peers.call(live[1].source, WatchMove(move_id)) as link,
            ):
                while True:
                    await write_line(response, (await link.expect(MoveNews)).event)
        await asyncio.Future()

    async def _fail_without_quorum(self) -> None:
        while True:
            await asyncio.sleep(QUORUM_CHECK_INTERVAL)
            try:
                await self._store.refresh()
            except Unavailable as error:
                raise Unavailable(
                    f"the move's outcome is not known yet (see `ign migrate ls`): {error}"
                ) from None

    async def _rebalance(self, request: web.Request, body: RebalanceRequest) -> list[RebalanceStep]:
        key, store = request_id(request), self._store
        await store.refresh()
        tables = store.state.tables()
        steps = []
        for step in await asyncio.to_thread(lambda: list(plan_rebalance(State(tables)))):
            vm, move_id = step.vm, None
            if not body.dry_run:
                move_id = hashlib.sha256(key + vm.id.encode()).hexdigest()[:32]
                command = RequestMove(
                    vm_id=vm.id,
                    move_id=move_id,
                    destination=step.destination.id,
                    cause="rebalance",
                    source=vm.node_id,
                )
                try:
                    await store.write(command, bytes.fromhex(move_id))
                except (Conflict, NotFound):
                    continue  # it has changed since the plan was made
            steps.append(
                RebalanceStep(
                    vm.name, store.state.node_name(vm.node_id), step.destination.name, step.reason, move_id
                )
            )
        return steps
