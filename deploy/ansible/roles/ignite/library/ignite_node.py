"""An Ansible module. It runs on the node, with the standard library alone."""

import contextlib
import http.client
import json
import socket
import time
from pathlib import Path
from typing import Any

from ansible.module_utils.basic import AnsibleModule

DOCUMENTATION = """
module: ignite_node
short_description: Describe a host's package, agent and swarm in the fact ignite_node
description: Changes nothing, and works on a host that has no Ignite.
options:
  socket:
    description: The agent's API.
    type: path
    required: true
  data_dir:
    description: The agent's data directory.
    type: path
    required: true
  await:
    description: Wait until the agent answers, or is ready, and fail if it does not.
    choices: [answers, ready]
    type: str
  timeout:
    description: How many seconds to wait.
    type: int
    default: 0
"""

CONFIG = Path("/etc/ignite/ignited.toml")
ANSWER_TIMEOUT = 30


def ask(path: str, route: str) -> tuple[bool, Any]:
    connection = http.client.HTTPConnection("ignite")
    with socket.socket(socket.AF_UNIX) as agent:
        agent.settimeout(ANSWER_TIMEOUT)
        agent.connect(path)
        connection.sock = agent
        connection.request("GET", f"/api/v1/{route}")
        response = connection.getresponse()
        return response.status == http.HTTPStatus.OK, json.load(response)


def describe_agent(path: str) -> dict[str, Any]:
    facts = {"answers": False, "member": False, "ready": False, "nodes": [], "config_is_newer": False}
    try:
        (known, info), (ready, readiness), (listed, nodes) = (
            ask(path, route) for route in ("info", "ready", "nodes")
        )
    except (OSError, ValueError, http.client.HTTPException) as error:
        return {**facts, "problem": f"its agent does not answer ({error}); see journalctl -u ignited"}
    if not known:
        return {**facts, "problem": info["message"]}
    with contextlib.suppress(FileNotFoundError):
        # The agent makes its socket anew whenever it starts.
        facts["config_is_newer"] = CONFIG.stat().st_mtime > Path(path).stat().st_mtime
    return {
        **facts,
        "answers": True,
        "member": info["swarm"],
        "swarm_id": info["cluster_id"],
        "ready": ready,
        "problem": "" if ready else readiness["message"],
        "nodes": nodes if listed else [],
    }


def installed_version(module: AnsibleModule) -> str:
    _, listing, _ = module.run_command(
        ["dpkg-query", "-Wf", "${db:Status-Status} ${Version}", "ignite-swarm"]
    )
    status, _, version = str(listing).partition(" ")
    return version if status == "installed" else ""


def main() -> None:
    module = AnsibleModule(
        argument_spec={
            "socket": {"type": "path", "required": True},
            "data_dir": {"type": "path", "required": True},
            "await": {"choices": ["answers", "ready"]},
            "timeout": {"type": "int", "default": 0},
        },
        supports_check_mode=True,
    )
    path, awaited = module.params["socket"], module.params["await"]
    deadline = time.monotonic() + module.params["timeout"]
    facts = describe_agent(path)
    while awaited and not facts[awaited]:
        if time.monotonic() > deadline:
            module.fail_json(msg=f"gave up after {module.params['timeout']} s: {facts['problem']}")
        time.sleep(0.5)
        facts = describe_agent(path)
    facts["socket"] = path
    facts["version"] = installed_version(module)
    facts["has_config"] = CONFIG.exists()
    facts["has_data"] = Path(module.params["data_dir"], "node.json").exists()
    module.exit_json(changed=False, ansible_facts={"ignite_node": facts})


if __name__ == "__main__":
    main()
