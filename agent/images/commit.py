"""The config of an image that is made from a VM."""

from agent.images import oci
from agent.images.assembly import Document
from agent.images.instructions import apply_instruction, set_variables, variables_of
from swarm.api.images import CommitRequest
from swarm.specs import Workload


def record_commit(config: Document, workload: Workload, request: CommitRequest) -> None:
    """As in Docker: the VM's settings go over the image's, and the user's changes over both."""
    settings = config["config"] = config.get("config") or {}
    if workload.entrypoint is not None:
        settings.update(Entrypoint=list(workload.entrypoint), Cmd=[])
    chosen = {
        "Cmd": list(workload.command),
        "User": workload.user,
        "WorkingDir": workload.workdir,
        "StopSignal": workload.stop_signal,
        "Labels": {**(settings.get("Labels") or {}), **workload.labels},
    }
    settings.update({key: value for key, value in chosen.items() if value})
    set_variables(settings, variables_of({"Env": workload.env}))
    for change in request.changes:
        apply_instruction(settings, change)

    config["created"] = oci.timestamp_now()
    config["author"] = request.author
    entry = {"created": config["created"], "author": request.author, "comment": request.message}
    config.setdefault("history", []).append({"created_by": "ign commit", **entry})
