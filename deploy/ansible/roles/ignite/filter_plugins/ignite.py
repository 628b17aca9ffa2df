"""The role's decisions, as pure functions of the facts that the module ignite_node gathers."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

Facts = Mapping[str, Any]


def package_version(path: str) -> str:
    named = re.search(r"(?:^|/)ignite-swarm_([^_/]+)_amd64\.deb$", path)
    if named is None:
        raise ValueError(f"ignite_package is {path!r}; set it to the path that scripts/package printed")
    return named[1]


def _toml_value(value: object) -> str:
    # JSON's strings, numbers, booleans and lists of them are also TOML's, but for this one character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _toml_lines(table: Mapping[str, Any], path: tuple[str, ...]) -> Iterator[str]:
    tables = []
    for key, value in sorted(table.items()):
        name = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml_value(key)
        if isinstance(value, Mapping):
            tables.append((value, (*path, name)))
        elif value is not None:
            yield f"{name} = {_toml_value(value)}\n"
    for value, names in tables:
        yield f"\n[{'.'.join(names)}]\n"
        yield from _toml_lines(value, names)


def to_toml(table: Mapping[str, Any]) -> str:
    return "".join(_toml_lines(table, ()))


def _refuse(reason: str) -> dict[str, str]:
    return {"refusal": reason}


def _may_be_member(facts: Facts | None) -> bool:
    return facts is None or (facts["has_data"] and not facts["answers"])


def _plan_for_members(members: Mapping[str, Facts], swarm_id: str) -> dict[str, str]:
    swarms: dict[str, list[str]] = {}
    for host, facts in members.items():
        swarms.setdefault(facts["swarm_id"], []).append(host)
    if len(swarms) > 1:
        parts = "; ".join(", ".join(hosts) for hosts in swarms.values())
        return _refuse(f"these hosts are in different swarms ({parts}); give each swarm a group of its own")
    (found,) = swarms
    if swarm_id and found != swarm_id:
        return _refuse(f"these hosts are in the swarm {found}, and ignite_swarm_id is {swarm_id}")
    ready = [host for host, facts in members.items() if facts["ready"]]
    return {"swarm_id": found, "sponsor": ready[0] if ready else ""}


def plan_swarm(
    answers: list[tuple[str, Facts]], group: list[str], candidates: list[str], swarm_id: str
) -> dict[str, str]:
    """Names the `sponsor` that others join through, who may also be the `founder`, or gives a `refusal`.

    `answers` pairs hosts with their facts, and lacks the unreachable. Only `candidates` may be changed.
    """
    surveyed = dict(answers)
    if members := {host: facts for host, facts in surveyed.items() if facts["member"]}:
        return _plan_for_members(members, swarm_id)
    if swarm_id:
        return _refuse(f"no host that answers is in the swarm {swarm_id}; bring one of its nodes up")
    if silent := [host for host in group if _may_be_member(surveyed.get(host))]:
        return _refuse(
            f"no swarm was found, but {', '.join(silent)} did not answer and may be in one; "
            "to start a swarm, bring every host up or take those out of the inventory"
        )
    return {"founder": candidates[0], "sponsor": candidates[0]}


def quorum_risk(nodes: list[Facts]) -> str:
    """Why the node that gave this list must not go down now, if it must not."""
    voters = [node for node in nodes if node["role"] != "learner"]
    up = [node for node in voters if node["state"] == "ready"]
    down = [node["name"] for node in voters if node["state"] != "ready"]
    # A swarm with one voter pauses whenever that restarts, and waiting would not help.
    if not down or not any(node["self"] for node in up) or len(up) - 1 > len(voters) // 2:
        return ""
    return f"the swarm would lose its quorum without this node, since these are down: {', '.join(down)}"


class FilterModule:
    def filters(self) -> dict[str, Callable[..., object]]:
        return {
            "ignite_version": package_version,
            "ignite_toml": to_toml,
            "ignite_plan": plan_swarm,
            "ignite_quorum_risk": quorum_risk,
        }
