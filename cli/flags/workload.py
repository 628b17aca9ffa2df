"""The flags for what runs in a VM, and for the VM's size."""

import math
from collections.abc import Sequence
from typing import TypeVar

import click
from msgspec.structs import replace

from cli.completion import complete_configs, complete_images, complete_networks, complete_secrets
from cli.flags.edits import Edits, Items, edited, setting, switch
from cli.options import DURATION, OutOfRange, Parsed, always_so, together
from cli.syntax.grants import parse_grant
from cli.syntax.mounts import parse_mount
from cli.syntax.networks import NO_NETWORK, parse_network
from cli.syntax.ports import parse_ports
from cli.syntax.processes import parse_signal
from cli.syntax.quantities import parse_capacity, parse_count, parse_duration, parse_millicpus
from cli.syntax.variables import parse_label, parse_variable, read_env_file
from swarm.api.vms import WorkloadRequest
from swarm.errors import InvalidInput
from swarm.specs import HealthCheck, NetworkUse, SnapshotPolicy, VmSpec
from swarm.validation import MAX_MEMORY_MIB, MAX_STOP_TIMEOUT, MAX_VCPUS, MIN_MEMORY_MIB

W = TypeVar("W", bound=WorkloadRequest)

_DEFAULT = VmSpec(image="")
_NO_CHECK = HealthCheck(test=("NONE",))


def _vcpus(text: str) -> int:
    count = math.ceil(parse_millicpus(text) / 1000)
    if not 1 <= count <= MAX_VCPUS:
        raise OutOfRange(f"a VM has between 1 and {MAX_VCPUS} virtual CPUs")
    return count


def _memory(text: str) -> int:
    if not MIN_MEMORY_MIB <= (size := parse_capacity(text)) <= MAX_MEMORY_MIB:
        raise OutOfRange(f"a VM's memory must be between {MIN_MEMORY_MIB}m and {MAX_MEMORY_MIB >> 20}t")
    return size


def _whole_seconds(text: str) -> int:
    if (seconds := math.ceil(parse_duration(text))) > MAX_STOP_TIMEOUT:
        raise InvalidInput(f"the longest is {MAX_STOP_TIMEOUT // 3600}h")
    return seconds


def _signal_name(text: str) -> str:
    parse_signal(text)
    return text


COUNT = Parsed("N", parse_count)
VCPUS = Parsed("N", _vcpus)
MEMORY = Parsed("SIZE", _memory)
WHOLE_SECONDS = Parsed("TIME", _whole_seconds)

ENV = Items("env", "NAME=VALUE", parse_variable)
LABELS = Items("labels", "KEY=VALUE", lambda text: [parse_label(text)])
PORTS = Items("ports", "[PUBLISHED:]TARGET", parse_ports)
NETWORKS = Items("networks", "NETWORK", lambda text: [parse_network(text)], complete_networks)
MOUNTS = Items("mounts", "type=,src=,dst=", parse_mount)
SECRETS = Items("secrets", "SECRET", lambda text: [parse_grant(text)], complete_secrets)
CONFIGS = Items("configs", "CONFIG", lambda text: [parse_grant(text)], complete_configs)

settings = together(
    setting("--vcpu", "vcpus", VCPUS, f"Virtual CPUs; by default {_DEFAULT.vcpus}."),
    setting("--cpus", "vcpus", VCPUS, "The same; a fraction is rounded up."),
    setting("-m --memory", "memory_mib", MEMORY, f"The VM's memory; by default {_DEFAULT.memory_mib}m."),
    setting(
        "--disk-size",
        "disk_mib",
        Parsed("SIZE", parse_capacity),
        f"The VM's own disk, which is sparse; by default {_DEFAULT.disk_mib >> 10}g.",
    ),
    setting("--iops-limit", "iops_limit", COUNT, "Disk operations a second; 0 is no limit."),
    switch("--cold-boot/--warm-start", "cold_boot", "Boot a kernel afresh, or clone a booted template."),
    setting(
        "--kernel",
        "kernel",
        str,
        "Boot the kernel in this image.",
        metavar="IMAGE",
        shell_complete=complete_images,
    ),
    setting("--snapshot-interval", "snapshots.interval", DURATION, "Between snapshots; 0s takes none."),
    setting(
        "--snapshot-keep",
        "snapshots.keep",
        COUNT,
        f"Snapshots to keep; by default {_DEFAULT.snapshots.keep}.",
    ),
    setting("-u --user", "user", str, "Run as this user.", metavar="USER[:GROUP]"),
    setting("-w --workdir", "workdir", str, "Run in this directory.", metavar="DIR"),
    setting("--hostname", "hostname", str, "The guest's host name.", metavar="NAME"),
    switch("-t --tty/--no-tty", "tty", "Give the command a terminal."),
    always_so("--init", help="the guest's init passes signals on and reaps children."),
    setting("--stop-signal", "stop_signal", Parsed("SIGNAL", _signal_name), "Asks the command to stop."),
    setting(
        "--health-cmd",
        "healthcheck.test",
        Parsed("COMMAND", lambda line: ("CMD-SHELL", line) if line else ()),
        "Checks the VM's health, in the guest's shell.",
    ),
    setting("--health-interval", "healthcheck.interval", DURATION, "Between checks."),
    setting("--health-timeout", "healthcheck.timeout", DURATION, "For one check."),
    setting("--health-retries", "healthcheck.retries", COUNT, "Failures in a row that make it unhealthy."),
    setting("--health-start-period", "healthcheck.start_period", DURATION, "Before failures count."),
    setting("--health-start-interval", "healthcheck.start_interval", DURATION, "Between checks until then."),
    setting("--no-healthcheck", "healthcheck", None, "Turn the image's check off.", flag_value=_NO_CHECK),
)

creation = together(
    setting("--name", "name", str, "Its name, also in the guests' DNS.", metavar="NAME"),
    ENV.option("-e --env", "Set an environment variable."),
    Items("env", "FILE", read_env_file).option("--env-file", "Read variables from a file.", is_early=True),
    PORTS.option("-p --publish", "Such as 8080:80, 53:53/udp, or published=80,target=80,mode=host."),
    NETWORKS.option("--network --net", "Join this and not the default one. Also name=,alias=; or none."),
    MOUNTS.option("--mount", "Mount a volume, a host path (type=bind) or a tmpfs."),
    SECRETS.option("--secret", "Put it in /run/secrets. Also source=,target=,uid=,gid=,mode=."),
    CONFIGS.option("--config", "Put it in /. Also source=,target=,uid=,gid=,mode=."),
    click.argument("image", shell_complete=complete_images),
    click.argument("command", nargs=-1, type=click.UNPROCESSED),
)


def edited_workload(request: W, edits: Edits) -> W:
    if any(edit for name, edit in edits.items() if name.startswith("health_")):
        if edits["no_healthcheck"]:
            raise click.UsageError("--no-healthcheck contradicts the --health-* flags; keep one or the other")
        if request.healthcheck == _NO_CHECK:
            request = replace(request, healthcheck=HealthCheck())
    if request.snapshots is None and edits["snapshot_interval"]:
        request = replace(request, snapshots=SnapshotPolicy())
    elif request.snapshots is None and edits["snapshot_keep"]:
        raise click.UsageError("--snapshot-keep needs --snapshot-interval")
    return edited(request, edits)


def with_networks_settled(request: W, aliases: Sequence[str] = ()) -> W:
    """For a request that began with no network, and has been given those of the flags."""
    networks = request.networks or _DEFAULT.networks
    if any(network.name == NO_NETWORK for network in networks):
        if aliases or networks != (NetworkUse(name=NO_NETWORK),):
            raise click.UsageError("--network none goes with no other network, and with no alias")
        return replace(request, networks=())
    first = replace(networks[0], aliases=(*networks[0].aliases, *aliases))
    return replace(request, networks=(first, *networks[1:]))
