"""Finds chains of the host's own firewall that drop our packets. Our accepting them does not overrule that.

A chain is taken to drop them if it drops by default and neither it nor a chain that it calls accepts our
links by name.
"""

import asyncio
import contextlib
import json
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from swarm.errors import HostError
from swarm.host.tools import run_tool
from swarm.overlay.names import NFT_TABLE

Hook = Literal["input", "forward"]

_LEGACY_TABLES = Path("/proc/net/ip_tables_names")
_DOCKER_CHAIN = "DOCKER-USER"  # Docker moves its own rules to the top of FORWARD, and runs this chain first
_FLAGS = {"iifname": "-i", "oifname": "-o"}


class Obstacle(NamedTuple):
    chain: str
    commands: list[str]  # that let our packets through

    @property
    def remedy(self) -> str:
        return f"run `{' && '.join(self.commands)}`, and make that permanent"


def _passes(hook: Hook, prefixes: Sequence[str]) -> list[tuple[str, str]]:
    keys = ("iifname", "oifname") if hook == "forward" else ("iifname",)
    return [(key, prefix) for prefix in prefixes for key in keys]


def _covers(pattern: object, wildcard: str, prefix: str) -> bool:
    return isinstance(pattern, str) and pattern.endswith(wildcard) and prefix.startswith(pattern[:-1])


def _iptables_obstacle(tool: str, hook: Hook, has_docker: bool, missing: list[tuple[str, str]]) -> Obstacle:
    chain = _DOCKER_CHAIN if has_docker and hook == "forward" else hook.upper()
    commands = [f"{tool} -I {chain} {_FLAGS[key]} {prefix}+ -j ACCEPT" for key, prefix in missing]
    return Obstacle(f"the {hook.upper()} chain of {tool}", commands)


def _reachable(start: str, jumps: Sequence[tuple[str, str]]) -> set[str]:
    chains = {start}
    while more := {target for source, target in jumps if source in chains} - chains:
        chains |= more
    return chains


def _jumps(rules: list[Any]) -> list[tuple[str, str]]:
    verdicts = (
        (rule["chain"], each.get("jump") or each.get("goto")) for rule in rules for each in rule["expr"]
    )
    return [(chain, verdict["target"]) for chain, verdict in verdicts if verdict]


def _effects(rule: Any) -> list[Any]:
    return [each for each in rule["expr"] if not {"counter", "log"} & set(each)]


def _accepts(rule: Any, key: str, prefix: str) -> bool:
    match _effects(rule):
        case [{"match": {"op": "==", "left": {"meta": {"key": found}}, "right": name}}, {"accept": _}]:
            return found == key and _covers(name, "*", prefix)
    return False


def _drops_all(rule: Any) -> bool:
    match _effects(rule):
        case [{"drop": _} | {"reject": _} | {"xt": {"name": "REJECT"}}]:
            return True
    return False


async def _list(kind: str, *what: str) -> list[Any]:
    listing = json.loads(await run_tool("nft", "--json", "--terse", "list", *what))
    return [entry[kind] for entry in listing["nftables"] if kind in entry]


async def _nftables_obstacles(hook: Hook, prefixes: Sequence[str]) -> list[Obstacle]:
    found, chains = [], await _list("chain", "chains")
    for chain in chains:
        family, table, name = chain["family"], chain["table"], chain["name"]
        if chain.get("hook") != hook or family not in ("ip", "inet") or table == NFT_TABLE:
            continue
        rules = await _list("rule", "table", family, table)
        if chain.get("policy") != "drop" and not any(
            _drops_all(each) for each in rules if each["chain"] == name
        ):
            continue
        called = _reachable(name, _jumps(rules))
        rules = [rule for rule in rules if rule["chain"] in called]
        missing = [
            each for each in _passes(hook, prefixes) if not any(_accepts(rule, *each) for rule in rules)
        ]
        if not missing:
            continue
        if (family, table, name) == ("ip", "filter", hook.upper()):
            has_docker = any(each["name"] == _DOCKER_CHAIN for each in chains)
            found.append(_iptables_obstacle("iptables-nft", hook, has_docker, missing))
        else:
            where = f"{family} {table} {name}"
            additions = (f'insert rule {where} {key} "{prefix}*" accept' for key, prefix in missing)
            found.append(Obstacle(f"the chain {where}", [f"nft {shlex.quote(each)}" for each in additions]))
    return found


def _legacy_passes(rules: list[list[str]], start: str) -> Iterator[tuple[str, str]]:
    called = _reachable(start, [(rule[1], rule[-1]) for rule in rules if rule[-2:-1] in (["-j"], ["-g"])])
    for rule in rules:
        match rule:
            case ["-A", chain, flag, pattern, "-j", "ACCEPT"] if chain in called:
                yield flag, pattern


async def _legacy_rules() -> list[list[str]]:
    with contextlib.suppress(OSError, HostError):  # the kernel or the host lacks it
        # Asking iptables about a table that is not in use would bring the table into use.
        if "filter" in (await asyncio.to_thread(_LEGACY_TABLES.read_text)).split():
            listing = await run_tool("iptables-legacy", "--wait", "-S")
            return [line.split() for line in listing.decode(errors="replace").splitlines()]
    return []


async def _legacy_obstacles(hook: Hook, prefixes: Sequence[str]) -> list[Obstacle]:
    rules, chain = await _legacy_rules(), hook.upper()
    endings = (["-P", chain, "DROP"], ["-A", chain, "-j", "DROP"], ["-A", chain, "-j", "REJECT"])
    if not any(rule[:4] in endings for rule in rules):
        return []
    missing = [
        (key, prefix)
        for key, prefix in _passes(hook, prefixes)
        if not any(
            flag == _FLAGS[key] and _covers(name, "+", prefix) for flag, name in _legacy_passes(rules, chain)
        )
    ]
    has_docker = ["-N", _DOCKER_CHAIN] in rules
    return [_iptables_obstacle("iptables-legacy", hook, has_docker, missing)] if missing else []


async def find_obstacles(hook: Hook, *prefixes: str) -> list[Obstacle]:
    """For the links whose names begin with these."""
    return [*await _nftables_obstacles(hook, prefixes), *await _legacy_obstacles(hook, prefixes)]
