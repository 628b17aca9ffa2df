"""The history of snapshots: what enters it, what leaves it, and where its data lies."""

from msgspec.structs import replace

from swarm.commands.base import Command
from swarm.commands.files import CreateFile
from swarm.commands.images import AddImage
from swarm.errors import Conflict, NotFound
from swarm.records import Vm
from swarm.snapshots import Snapshot
from swarm.state import State

MAX_SNAPSHOTS = 2000  # for each VM, and of those that were imported


def existing_snapshot(state: State, snapshot_id: str) -> Snapshot:
    if snapshot_id not in state.snapshots:
        raise NotFound(f"snapshot {snapshot_id[:12]} has been removed")
    return state.snapshots[snapshot_id]


def snapshot_users(state: State, apart_from: str = "") -> dict[str, Vm]:
    """By a snapshot's id, a VM that cannot do without it now."""
    users = {}
    for vm in state.vms_in_time_machine():
        if vm.id == apart_from:
            continue
        if vm.operation:
            users[vm.operation.target] = vm
        if vm.restore:
            users[vm.restore.snapshot_id] = users[vm.restore.fallback] = vm
    return users


def check_has_room(state: State, vm_id: str, label: str) -> None:
    history = state.snapshots_of(vm_id)
    if len(history) >= MAX_SNAPSHOTS:
        raise Conflict(f"a history holds {MAX_SNAPSHOTS} snapshots; `ign snapshot rm` makes room")
    if label and (other := next((each for each in history if each.label == label), None)):
        raise Conflict(f"{other.name} has the label {label}; choose another")


def _forget(state: State, snapshot: Snapshot) -> None:
    for child in state.snapshots_of(snapshot.vm_id):
        if child.parent == snapshot.id:
            state.put_snapshot(replace(child, parent=snapshot.parent))
    if (vm := state.vms.get(snapshot.vm_id)) and vm.head == snapshot.id:
        state.put_vm(replace(vm, head=snapshot.parent))
    state.drop_snapshot(snapshot.id)


def apply_retention(state: State, vm: Vm) -> None:
    """Only to those that nobody asked for."""
    users = snapshot_users(state)
    for cause, keep in (("schedule", vm.spec.snapshots.keep), ("hibernation", 1)):
        for snapshot_id in [each.id for each in state.snapshots_of(vm.id) if each.cause == cause][:-keep]:
            if snapshot_id not in users:
                _forget(state, state.snapshots[snapshot_id])


def forget_history(state: State, vm: Vm) -> None:
    """Of a VM that is being removed. Nobody asks for a replica's removal, so what users took of it stays."""
    if not (history := state.snapshots_of(vm.id)):
        return
    users = snapshot_users(state, apart_from=vm.id)
    for snapshot in history:
        if snapshot.id in users and not vm.replica:
            raise Conflict(
                f"{users[snapshot.id].name} is starting from {snapshot.name}; wait for that, or remove it"
            )
    kept = {each.id for each in history if vm.replica and each.cause in ("request", "time-travel")}
    kept.update(each.id for each in history if each.id in users)
    for snapshot in history:
        if snapshot.id not in kept:
            state.drop_snapshot(snapshot.id)
        elif snapshot.parent not in kept:
            state.put_snapshot(replace(snapshot, parent=""))


class RemoveSnapshot(Command, frozen=True, kw_only=True):
    snapshot_id: str

    def apply(self, state: State, now: float) -> None:
        snapshot = existing_snapshot(state, self.snapshot_id)
        if user := snapshot_users(state).get(snapshot.id):
            remedy = f"`ign resume {user.name}` first" if user.state == "hibernated" else "wait for that"
            raise Conflict(f"{user.name} is to go on from {snapshot.name}; {remedy}")
        _forget(state, snapshot)


class RelocateSnapshot(Command, frozen=True, kw_only=True):
    """Proposed by a node that has all of it, verified and on disk."""

    snapshot_id: str
    node_id: str

    def apply(self, state: State, now: float) -> None:
        snapshot, node = existing_snapshot(state, self.snapshot_id), state.nodes.get(self.node_id)
        if node is None or node.standing != "member":
            raise Conflict(f"node {state.node_name(self.node_id)} is leaving the swarm")
        state.put_snapshot(replace(snapshot, node_id=node.id))


class ImportSnapshot(Command, frozen=True, kw_only=True):
    """With the images and files that it needs, or not at all. What the swarm has only gains signatures."""

    snapshot: Snapshot
    images: tuple[AddImage, ...] = ()
    files: tuple[CreateFile, ...] = ()

    def apply(self, state: State, now: float) -> None:
        known = state.snapshots.get(self.snapshot.id)
        if known is None:
            check_has_room(state, "", "")
        elif known.vm_id:  # it was taken here, and so names the swarm's own images and files
            return
        with state.all_or_nothing():
            for image in self.images:
                if stored := state.images.get(image.image.digest):
                    signed = stored.image.signed(image.image.signatures)
                    state.images[signed.digest] = replace(stored, image=signed)
                else:
                    image.apply(state, now)
            for file in self.files:
                if file.name not in state.files(file.kind):
                    file.apply(state, now)
        if known is None:
            state.put_snapshot(replace(self.snapshot, vm_id="", parent="", created=now))
