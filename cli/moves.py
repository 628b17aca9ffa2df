"""Waits for several teleports at once: those of a drain, or of a rebalance."""

import time
from collections import defaultdict

import click

from cli.client import Client
from cli.output import complain
from cli.progress import live_lines
from swarm.api.moves import MoveView
from swarm.api.nodes import DrainView, NodeView

POLL_INTERVAL = 0.2
FAILED_MOVES_PER_VM = 3


def _describe(move: MoveView) -> str:
    if move.state == "done":
        pause = "" if move.downtime_ms is None else f", paused for {move.downtime_ms:.0f} ms"
        return f"moved to {move.destination}{pause}"
    if move.finished:
        return f"{move.state}: {move.reason}"
    return "queued" if move.state == "queued" else f"moving to {move.destination}"


def _fail_with(problems: list[str]) -> None:
    for problem in problems:
        complain(problem)
    if problems:
        raise click.exceptions.Exit(1)


def await_moves(client: Client, move_ids: list[str]) -> None:
    """Each move has a time limit of its own."""
    moves: dict[str, MoveView] = {}
    waiting = set(move_ids)
    with live_lines() as show:
        while waiting:
            time.sleep(POLL_INTERVAL)
            known = {move.id: move for move in client.get("/moves", list[MoveView]) if move.id in waiting}
            moves |= known
            waiting = {move.id for move in known.values() if not move.finished}
            show({move.vm: _describe(move) for move in moves.values()})
    failed = [move for move in moves.values() if move.state in ("failed", "cancelled")]
    _fail_with([f"{move.vm} did not move: {move.reason}" for move in failed])


def await_drain(client: Client, node: NodeView, timeout: float) -> None:
    deadline = time.monotonic() + timeout
    lines: dict[str, str] = {}
    failures: defaultdict[str, set[str]] = defaultdict(set)
    with live_lines() as show:
        while True:
            vms = client.get(f"/nodes/{node.id}/drain", list[DrainView])
            moves = client.get("/moves", list[MoveView])
            remaining = [vm for vm in vms if vm.status != "ended"]
            lines |= {
                vm.vm: " ".join(filter(None, (vm.status, vm.reason and f"({vm.reason})"))) for vm in vms
            }
            gone = lines.keys() - {vm.vm for vm in vms}
            latest = {move.vm: move for move in reversed(moves) if move.source == node.name}
            lines |= {name: _describe(latest[name]) if name in latest else "gone" for name in gone}
            show(lines)

            for vm in remaining:
                failures[vm.vm].update(filter(None, [vm.failed_move]))
            # A move that is under way may free room, and its source still holds a copy.
            is_quiet = not any(move.source == node.name and not move.finished for move in moves)
            is_stuck = all(
                vm.status == "stuck" or len(failures[vm.vm]) >= FAILED_MOVES_PER_VM for vm in remaining
            )
            if is_quiet and is_stuck:
                problems = [f"{vm.vm} cannot move: {vm.reason}" for vm in remaining]
                break
            if time.monotonic() > deadline:
                problems = [f"{vm.vm} is still on {node.name}: {lines[vm.vm]}" for vm in remaining]
                problems.append(f"{node.name} is not drained after {timeout:g} s; the swarm keeps trying")
                break
            time.sleep(POLL_INTERVAL)
    _fail_with(problems)
