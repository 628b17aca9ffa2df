"""Says what a change to a record means to a user."""

from collections.abc import Iterator
from typing import NamedTuple

from swarm.journal import Change
from swarm.records import Network, Node, Service, StoredFile, StoredImage, Vm, Volume
from swarm.snapshots import Snapshot


class Happening(NamedTuple):
    type: str
    action: str
    id: str
    name: str
    reason: str
    node_id: str = ""
    service: str = ""


_Deeds = Iterator[tuple[str, str]]  # an action, and its reason if the record gives one
_ROLLOUT_ACTIONS = {"updating": "update_started", "paused": "update_paused", "completed": "update_completed"}


def _node_deeds(old: Node, new: Node) -> _Deeds:
    if old.state != new.state:
        yield new.state, ""
    if old.availability != new.availability:
        yield "update", f"its availability is {new.availability}"
    if old.labels != new.labels:
        yield "update", "its labels changed"
    if old.standing != new.standing:
        yield new.standing, ""


def _service_deeds(old: Service, new: Service) -> _Deeds:
    if old.replicas != new.replicas:
        yield "scale", f"from {old.replicas} to {new.replicas} replicas"
    before, after = old.rollout, new.rollout
    if after and (before is None or (before.state, before.serial) != (after.state, after.serial)):
        yield _ROLLOUT_ACTIONS.get(after.state, after.state), after.message


def _move_deeds(old: Vm, new: Vm) -> _Deeds:
    if new.move and not old.move:
        yield "move_requested", ""
    if new.epoch > old.epoch:
        yield "move", ""
    if old.move and new.failed_move == old.move.id:
        yield "move_failed", ""


def _state_deeds(old: Vm, new: Vm) -> _Deeds:
    if new.run != old.run:
        yield "restart", ""
    elif new.state == "starting" and old.state in ("running", "hibernated"):
        pass  # the time machine's doing
    elif new.state != old.state:
        if new.state == "exited":
            yield "die", new.reason if new.exit_code is None else f"it exited with code {new.exit_code}"
        else:
            yield (
                {"starting": "assign", "running": "start", "hibernated": "hibernate", "failed": "fail"}.get(
                    new.state, new.state
                ),
                new.reason,
            )
    elif new.state == "pending" and new.reason != old.reason:
        yield "wait", new.reason
    elif old.desired != new.desired:
        yield "stop", ""
    elif old.paused != new.paused:
        yield "pause" if new.paused else "unpause", ""


def _time_machine_deeds(old: Vm, new: Vm) -> _Deeds:
    if new.setback and new.setback != old.setback:
        yield "snapshot_failed" if old.operation else "restore_failed", new.setback.reason
    restore = new.restore
    if restore and restore != old.restore and new.state == "starting" and not restore.is_fallback:
        action = "resume" if restore.fallback == restore.snapshot_id and old.restore else "time_travel"
        yield action, f"from snapshot {restore.snapshot_id[:12]}"


def _vm_deeds(old: Vm, new: Vm) -> _Deeds:
    yield from _time_machine_deeds(old, new)
    yield from _state_deeds(old, new)
    yield from _move_deeds(old, new)
    if new.health != old.health and new.health in ("healthy", "unhealthy"):
        yield new.health, new.reason
    if not new.replica:
        before, after = ({attachment.network for attachment in vm.attachments} for vm in (old, new))
        yield from (("connect", f"to network {name}") for name in sorted(after - before))
        yield from (("disconnect", f"from network {name}") for name in sorted(before - after))


def _deeds(old: object, new: object) -> _Deeds:
    match old, new:
        case None, _:
            yield "create", ""
        case _, None:
            yield "remove", ""
        case Node(), Node():
            yield from _node_deeds(old, new)
        case Service(), Service():
            yield from _service_deeds(old, new)
        case Vm(), Vm():
            yield from _vm_deeds(old, new)
        case Snapshot(), Snapshot() if old.node_id != new.node_id:
            yield "move", ""


def happenings(change: Change) -> Iterator[Happening]:
    record, kind = change.after or change.before, change.table.removesuffix("s")
    if change.table == "tags":
        if change.after != change.before:
            yield Happening("image", "tag" if change.after else "untag", str(record), change.key, "")
        return
    for action, reason in _deeds(change.before, change.after):
        why = reason or change.reason
        match record:
            case Vm():
                service = record.replica.service_name if record.replica else ""
                yield Happening(kind, action, record.id, record.name, why, record.node_id, service)
            case Node():
                yield Happening(kind, action, record.id, record.name, why, record.id)
            case Service():
                yield Happening(kind, action, record.id, record.name, why, service=record.name)
            case Network() | Volume() | StoredFile():
                yield Happening(kind, action, record.id, record.name, why)
            case Snapshot():
                yield Happening(kind, action, record.id, record.name, why or record.cause, record.node_id)
            case StoredImage():
                yield Happening(kind, action, change.key, record.image.id, why)
