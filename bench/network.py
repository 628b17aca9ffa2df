"""The overlay beside hand-made VXLAN, and one replica's change among many services beside few."""

import json
import sys
import time
from collections.abc import Iterator

from bench.figures import Figure, medians, progress
from bench.lab import SAMPLE_IMAGE, Lab, running_lab
from bench.programs import output, wait_for
from swarm.overlay.names import TAP_PREFIX
from swarm.overlay.plan import guest_mtu

_ROUNDS = 7
_WINDOWS = 2
_WINDOW_SECONDS = 2
_PORT = 5001
_NODES = ("n1", "n2")  # of the sender, and of the receiver


def _tap(lab: Lab, node: str) -> str:
    links = json.loads(lab.run(node, "ip", "-json", "link"))
    return str(next(link["ifname"] for link in links if link["ifname"].startswith(TAP_PREFIX)))


def _megabits(lab: Lab) -> list[float]:
    """What reaches the receiver's tap, which can be read while no agent runs."""
    namespace, tap = lab.nodes()["n2"].netns, _tap(lab, "n2")

    def rate(seconds: float) -> float:
        readings = []
        for pause in (seconds, 0):
            (link,) = json.loads(output(["ip", "-netns", namespace, "-json", "-stats", "link", "show", tap]))
            readings.append((time.monotonic(), link["stats64"]["tx"]["bytes"]))
            time.sleep(pause)
        (began, before), (ended, after) = readings
        return float((after - before) * 8 / 1e6 / (ended - began))

    wait_for("the stream to flow", lambda: rate(0.5) > 1)
    rate(1)  # TCP finds its pace again
    return [rate(_WINDOW_SECONDS) for _ in range(_WINDOWS)]


def _megabits_by_hand(lab: Lab, tunnels: list[str]) -> list[float]:
    """The same stream in the same tunnel, with no agent, no rule and a bridge that learns."""
    for node in _NODES:  # the leader first, so that it declares nobody lost
        lab.control("kill", node, "--agent-only")
    for node, own, other in zip(_NODES, tunnels, reversed(tunnels), strict=True):
        steps = (
            "nft flush ruleset",
            f"ip link add bare-vx type vxlan id 99 dstport 4789 local {own} remote {other}",
            f"ip link set bare-vx mtu {guest_mtu(1500)}",
            "ip link add bare up type bridge",
            *(f"ip link set {port} master bare up" for port in ("bare-vx", _tap(lab, node))),
        )
        lab.run(node, "sh", "-ec", "\n".join(steps))
    samples = _megabits(lab)
    for node in reversed(_NODES):
        lab.run(node, "sh", "-ec", "ip link delete bare; ip link delete bare-vx")
        lab.control("start", node)
    return samples


def _throughput(name: str, *, as_replicas: bool) -> Figure:
    with running_lab(len(_NODES)) as lab:
        lab.load_sample_image()

        def start(node: str, script: str) -> str:
            how = ("service", "create", "--constraint", f"node.hostname=={node}")
            words = how if as_replicas else ("run", "-d", "--node", node)
            lab.ign("n1", *words, "--name", f"on-{node}", SAMPLE_IMAGE, "sh", "-c", script)
            return str(next(vm["ip"] for vm in lab.ask("n1", "ps") if vm["node"] == node))

        receiver = start("n2", f"nc -ll -p {_PORT} -e dd of=/dev/null bs=256k")
        start("n1", f"while :; do nc {receiver} {_PORT} -e dd if=/dev/zero bs=256k; sleep 1; done")
        tunnels = [node["tunnel_address"] for node in lab.ask("n1", "node", "inspect", *_NODES)]
        ours, baseline = [], []
        for number in range(1, _ROUNDS + 1):
            progress(f"{name}, round {number} of {_ROUNDS}")
            ours += _megabits(lab)
            baseline += _megabits_by_hand(lab, tunnels)
    return medians(name, "Mbit/s", ours, baseline)


def _endpoint_update() -> Figure:
    samples: dict[int, list[float]] = {1000: [], 10: []}
    for _ in range(_ROUNDS):
        for services, taken in samples.items():
            progress(f"changing one replica among {services} services")
            taken += json.loads(
                output(["unshare", "--net", sys.executable, "-m", "bench.endpoints", str(services)])
            )
    return medians("endpoint_update", "ms", *samples.values())


def measure() -> Iterator[Figure]:
    yield _throughput("overlay_throughput", as_replicas=False)
    # What replicas send is routed by the nodes, not only bridged.
    yield _throughput("replica_throughput", as_replicas=True)
    yield _endpoint_update()
