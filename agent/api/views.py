"""From records to what the API shows."""

import re
from datetime import UTC, datetime

from swarm.api import ImageView, NodeView, ServiceView, VmView
from swarm.records import Node, Service, StoredImage, Vm
from swarm.references import split_reference
from swarm.state import State
from swarm.store import Store


def natural_order(name: str) -> str:
    """Puts web.2 before web.10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(12), name.lower())


def _time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _optional_time(seconds: float | None) -> str | None:
    return None if seconds is None else _time(seconds)


def node_view(store: Store, node: Node) -> NodeView:
    status, state = store.raft.status, store.state
    return NodeView(
        id=node.id,
        name=node.name,
        address=node.facts.address,
        state=node.state,
        role="leader" if node.id == status.leader else "voter" if node.id in status.voters else "learner",
        availability=node.availability,
        cpus=node.facts.cpus,
        memory_mib=node.facts.memory_mib,
        reserved_memory_mib=state.reserved_mib[node.id],
        vms=sum(not vm.has_ended for vm in state.vms_on(node.id)),
        self=node.id == store.node_id,
    )


def shown_state(state: State, vm: Vm) -> str:
    node = state.nodes.get(vm.node_id)
    if vm.has_ended:
        return vm.state
    if node and node.state == "down":
        return "unreachable"
    return "stopping" if vm.desired == "stopped" else vm.state


def vm_view(state: State, vm: Vm) -> VmView:
    return VmView(
        id=vm.id,
        name=vm.name,
        image=vm.spec.image,
        image_digest=vm.spec.image_digest,
        state=shown_state(state, vm),
        desired_state="running" if vm.is_wanted else "stopped",
        reason=vm.reason,
        exit_code=vm.exit_code,
        node=state.node_name(vm.node_id) or None,
        moving_to=state.node_name(vm.move.destination) if vm.move else None,
        ip=vm.attachments[0].address if vm.attachments else None,
        service=vm.replica.service_name if vm.replica else None,
        slot=vm.replica.slot if vm.replica else None,
        ports=vm.ports,
        command=vm.spec.command,
        env=vm.spec.env,
        vcpus=vm.spec.vcpus,
        memory_mib=vm.spec.memory_mib,
        created=_time(vm.created),
        started=_optional_time(vm.started),
        finished=_optional_time(vm.finished),
    )


def service_view(state: State, service: Service) -> ServiceView:
    return ServiceView(
        id=service.id,
        name=service.name,
        image=service.spec.image,
        image_digest=service.spec.image_digest,
        replicas=service.replicas,
        running=sum(shown_state(state, vm) == "running" for vm in state.replicas_of(service.id)),
        ports=service.ports,
        command=service.spec.command,
        env=service.spec.env,
        vcpus=service.spec.vcpus,
        memory_mib=service.spec.memory_mib,
        created=_time(service.created),
    )


def image_views(state: State, stored: StoredImage) -> list[ImageView]:
    """One for each of the image's names, or a single one if it has none."""
    image = stored.image
    names: list[str | None] = [*sorted(name for name, digest in state.tags.items() if digest == image.digest)]
    return [
        ImageView(
            id=image.id,
            digest=image.digest,
            name=name,
            repository=split_reference(name)[0] if name else None,
            tag=split_reference(name)[1] if name else None,
            size=image.rootfs.size,
            created=_optional_time(image.created),
        )
        for name in (names or [None])
    ]
