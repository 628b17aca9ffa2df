"""What must be true some time after the last fault has ended."""

from swarm.decisions.voters import MAX_VOTERS


def unsettled(hosts, state):
    """Yields what is still wrong."""
    members = [host for host in hosts if host.identity]
    yield from _unsettled_nodes(members, state)
    yield from _unsettled_work(state)
    for host in members:
        yield from _leaks(host, state)


def _unsettled_nodes(members, state):
    for node in state.nodes.values():
        if (node.state, node.standing) != ("ready", "member"):
            yield f"{node.name} is {node.state} and {node.standing}"
    if {host.node_id for host in members} != state.nodes.keys():
        yield "the list of nodes is not that of the machines"
    if not all(host.agent and host.agent.is_serving for host in members):
        yield "an agent is not serving"
        return
    stores = [host.agent.store for host in members]
    statuses = [store.raft.status for store in stores]
    if sum(status.is_leader for status in statuses) != 1:
        yield "there is not exactly one leader"
    if len({(status.leader, status.voters, status.learners) for status in statuses}) != 1:
        yield "the nodes disagree about the leader or the members"
    voters, most = statuses[0].voters, min(len(members), MAX_VOTERS)
    if len(voters) != most - (1 - most % 2) or voters | statuses[0].learners != state.nodes.keys():
        yield f"{len(members)} nodes have {len(voters)} voters and {len(statuses[0].learners)} learners"
    if not all(store.is_synced and store.state.version == state.version for store in stores):
        yield "a node lags"


def _has_room(state, vm):
    return any(
        node.availability == "active"
        and node.facts.memory_mib - state.reserved_mib[node.id] >= vm.spec.memory_mib
        for node in state.nodes.values()
    )


def _unsettled_work(state):
    for service in state.services.values():
        if sum(vm.is_wanted for vm in state.replicas_of(service.id)) != service.replicas:
            yield f"{service.name} is not at its count of replicas"
    for vm in state.orphaned_replicas():
        yield f"{vm.name} has outlived its service"
    for vm in state.vms.values():
        if vm.move:
            yield f"the move of {vm.name} is {vm.move.stage}"
        elif vm.is_serving:
            if state.nodes[vm.node_id].availability == "drain" and _has_room(state, vm):
                yield f"{vm.name} is still on a drained node"
        elif not vm.has_ended and (vm.state != "pending" or _has_room(state, vm)):
            yield f"{vm.name} is {vm.state}, and should be {vm.desired}"


def _leaks(host, state):
    owned = [vm for vm in state.vms_on(host.node_id) if vm.state != "lost"]
    serving = [vm for vm in owned if not vm.has_ended]
    working = {vm_id for vm_id, qemu in host.qemus.items() if qemu.state == "running" and qemu.memory}
    if not host.qemus.keys() == working == {vm.id for vm in serving}:
        yield f"the QEMUs on {host.name} are not one running copy of each of its VMs"
    if {address for _, address in host.taps} != {vm.attachments[0].address for vm in serving}:
        yield f"the taps on {host.name} are not those of its VMs"
    if {path.name for path in (host.data / "vms").glob("*")} - {vm.id for vm in owned}:
        yield f"{host.name} keeps the files of a VM that it does not own"
