"""Checks of workloads and of services' policies. Each error names the flag and the value."""

import posixpath
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from swarm import templates
from swarm.constraints import check_preference, parse_constraint
from swarm.errors import InvalidInput
from swarm.records import Definition
from swarm.signals import signal_number
from swarm.specs import (
    FileGrant,
    HealthCheck,
    Mount,
    NetworkUse,
    Placement,
    Policy,
    RestartPolicy,
    ServiceMode,
    UpdatePolicy,
    VmSpec,
)
from swarm.validation import (
    MAX_MEMORY_MIB,
    MAX_REPLICAS,
    MAX_STOP_TIMEOUT,
    MAX_VCPUS,
    MIN_MEMORY_MIB,
    check_labels,
    check_long_name,
    check_name,
    check_process,
    check_range,
    check_service_name,
)

MIN_DISK_MIB = 16
MAX_DISK_MIB = 1 << 22
# A microVM has 24 places for devices.
MAX_NETWORKS_PER_VM = 8
MAX_DEVICE_MOUNTS = 10
MAX_MOUNTS = 64
MAX_GRANTS = 100
MAX_ALIASES = 64
MAX_RULES = 64
MAX_PERIOD = 30 * 24 * 3600

_HOSTNAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_ANY_VALUES = dict.fromkeys((*templates.OF_REPLICA, *templates.OF_NODE), "x")


def _check_path(flag: str, path: str) -> None:
    if not path.startswith("/") or "\0" in path or len(path.encode()) > 4000 or ".." in path.split("/"):
        raise InvalidInput(f"invalid {flag} {path[:120]!r}: write an absolute path, without '..'")


def _normal(path: str) -> str:
    return posixpath.normpath("/" + path.lstrip("/"))


def check_aliases(flag: str, aliases: Sequence[str]) -> None:
    check_range(f"the number of names in {flag}", len(aliases), 0, MAX_ALIASES)
    for alias in aliases:
        check_name(flag, alias)


def _check_networks(uses: Sequence[NetworkUse]) -> None:
    check_range("the number of --network flags", len(uses), 0, MAX_NETWORKS_PER_VM)
    for use in uses:
        check_aliases("--network-alias", use.aliases)


def _check_mounts(mounts: Sequence[Mount], values: dict[str, str]) -> None:
    check_range("the number of --mount flags", len(mounts), 0, MAX_MOUNTS)
    devices = sum(mount.type in ("volume", "bind") for mount in mounts)
    check_range("the number of volumes and host paths in --mount", devices, 0, MAX_DEVICE_MOUNTS)
    for mount in mounts:
        _check_path("--mount target", mount.target)
        if _normal(mount.target) in ("/", "/proc", "/sys", "/dev"):
            raise InvalidInput(f"invalid --mount target {mount.target!r}: the guest needs that for itself")
        source = templates.fill_in(mount.source, values)
        if mount.type == "volume":
            check_long_name("--mount volume", source)
        elif mount.type == "bind":
            _check_path("--mount source", source)
        elif mount.type == "anonymous" and mount != Mount(type="anonymous", target=mount.target):
            raise InvalidInput("an anonymous volume in --mount takes only a target; make it a named one")
        elif source:
            raise InvalidInput(f"invalid --mount source {source[:120]!r}: a tmpfs has none")
        if mount.size_mib:
            smallest = 1 if mount.type == "tmpfs" else MIN_DISK_MIB
            check_range("the size in --mount, in MiB,", mount.size_mib, smallest, MAX_DISK_MIB)


def _grant_targets(flag: str, grants: Iterable[FileGrant], directory: str) -> list[str]:
    targets = []
    for grant in grants:
        targets.append(posixpath.join(directory, grant.target or grant.source))
        _check_path(f"{flag} target", targets[-1])
        if targets[-1].endswith(("/", "/.")):
            raise InvalidInput(f"invalid {flag} target {targets[-1][:120]!r}: name a file, not a directory")
        check_range(f"the uid in {flag}", grant.uid, 0, (1 << 32) - 2)
        check_range(f"the gid in {flag}", grant.gid, 0, (1 << 32) - 2)
        if not 0 <= grant.mode <= 0o777:
            raise InvalidInput(f"invalid mode {grant.mode:#o} in {flag}: write permissions such as 0440")
    return targets


def _check_files(spec: VmSpec) -> None:
    check_range("the number of --secret and --config flags", len(spec.secrets + spec.configs), 0, MAX_GRANTS)
    targets = [
        *_grant_targets("--secret", spec.secrets, "/run/secrets"),
        *_grant_targets("--config", spec.configs, "/"),
        *(mount.target for mount in spec.mounts),
    ]
    for target, count in Counter(map(_normal, targets)).items():
        if count > 1:
            raise InvalidInput(
                f"--mount, --secret and --config put {count} things at {target[:120]!r}; keep one"
            )


def _check_health(check: HealthCheck) -> None:
    kind, *words = check.test or ("NONE",)
    if not {"NONE": not words, "CMD": words, "CMD-SHELL": len(words) == 1}.get(kind):
        raise InvalidInput(
            f"invalid --health-cmd {str(list(check.test))[:120]}: write CMD and a command's words, "
            "CMD-SHELL and one line, or NONE"
        )
    check_process(words, ())
    for flag, seconds in (
        ("interval", check.interval),
        ("timeout", check.timeout),
        ("start-period", check.start_period),
        ("start-interval", check.start_interval),
    ):
        if seconds:
            check_range(f"--health-{flag}, in seconds,", seconds, 0.001, MAX_PERIOD)
    check_range("--health-retries", check.retries, 0, 1_000_000)


def check_spec(spec: VmSpec, *, of_service: bool = False) -> None:
    values = _ANY_VALUES if of_service else {}
    check_range("the length of the image's name", len(spec.image), 1, 512)
    check_range("--vcpu", spec.vcpus, 1, MAX_VCPUS)
    check_range("--reserve-cpu, in thousandths,", spec.reserved_millicpus, 0, spec.vcpus * 1000)
    check_range("--memory, in MiB,", spec.memory_mib, MIN_MEMORY_MIB, MAX_MEMORY_MIB)
    check_range("--disk-size, in MiB,", spec.disk_mib, MIN_DISK_MIB, MAX_DISK_MIB)
    check_range("--iops-limit", spec.iops_limit, 0, 100_000_000)
    check_range("the length of --kernel", len(spec.kernel), 0, 512)
    check_range("--snapshot-keep", spec.snapshots.keep, 1, 1000)
    if spec.snapshots.interval:
        check_range("--snapshot-interval, in seconds,", spec.snapshots.interval, 1, 12 * MAX_PERIOD)
    check_range("--stop-grace-period, in seconds,", spec.stop_grace_period, 0, MAX_STOP_TIMEOUT)
    check_range("--drain-period, in seconds,", spec.drain_period, 0, MAX_STOP_TIMEOUT)
    check_process((*(spec.entrypoint or ()), *spec.command), spec.env)
    if spec.user and not re.fullmatch(r"[^:\0\n]{1,256}(:[^:\0\n]{0,256})?", spec.user):
        raise InvalidInput(f"invalid --user {spec.user[:80]!r}: write USER or USER:GROUP")
    if spec.workdir:
        _check_path("--workdir", spec.workdir)
    if spec.hostname and not _HOSTNAME.fullmatch(templates.fill_in(spec.hostname, values)):
        raise InvalidInput(
            f"invalid --hostname {spec.hostname[:80]!r}: use up to 64 letters, digits, '_', '-' and '.'"
        )
    if spec.stop_signal and signal_number(spec.stop_signal) is None:
        raise InvalidInput(f"invalid --stop-signal {spec.stop_signal[:80]!r}: write a name, such as SIGQUIT")
    check_labels("--container-label" if of_service else "--label", spec.labels)
    _check_networks(spec.networks)
    _check_mounts(spec.mounts, values)
    _check_files(spec)
    _check_health(spec.healthcheck)


def check_restart(policy: RestartPolicy) -> None:
    check_range("--restart-delay, in seconds,", policy.delay, 0, MAX_PERIOD)
    check_range("--restart-window, in seconds,", policy.window, 0, MAX_PERIOD)
    check_range("--restart-max-attempts", policy.max_attempts, 0, 1 << 31)


def _check_rollout(kind: str, policy: UpdatePolicy) -> None:
    check_range(f"--{kind}-parallelism", policy.parallelism, 0, MAX_REPLICAS)
    check_range(f"--{kind}-delay, in seconds,", policy.delay, 0, MAX_PERIOD)
    check_range(f"--{kind}-monitor, in seconds,", policy.monitor, 0, MAX_PERIOD)
    check_range(f"--{kind}-max-failure-ratio", policy.max_failure_ratio, 0, 1)


def check_placement(placement: Placement) -> None:
    check_range("the number of --constraint flags", len(placement.constraints), 0, MAX_RULES)
    check_range("the number of --placement-pref flags", len(placement.spread_over), 0, MAX_RULES)
    check_range("--replicas-max-per-node", placement.max_per_node, 0, MAX_REPLICAS)
    for constraint in placement.constraints:
        parse_constraint(constraint)
    for key in placement.spread_over:
        check_preference(key)


def check_policy(policy: Policy) -> None:
    check_labels("--label", policy.labels)
    check_placement(policy.placement)
    check_restart(policy.restart)
    check_range("the number of services in depends_on", len(policy.depends_on), 0, 500)
    for dependency in policy.depends_on:
        check_service_name(dependency.service)
    _check_rollout("update", policy.update)
    _check_rollout("rollback", policy.rollback)
    if policy.rollback.failure_action == "rollback":
        raise InvalidInput("invalid --rollback-failure-action 'rollback': write pause or continue")


def check_service_shape(mode: ServiceMode, singleton: bool, definition: Definition) -> None:
    """What does not go together."""
    is_global, policy = mode == "global", definition.policy
    if singleton and is_global:
        raise InvalidInput("--singleton and --mode global contradict each other; keep one")
    if singleton and definition.replicas > 1:
        raise InvalidInput(f"a singleton service has 0 or 1 replicas, not {definition.replicas}")
    volumes = [mount.source for mount in definition.spec.mounts if mount.type == "volume"]
    for kind, order in (("update", policy.update.order), ("rollback", policy.rollback.order)):
        if order == "start-first" and (singleton or volumes):
            why = "a singleton never runs twice" if singleton else f"volume {volumes[0]} has one writer"
            raise InvalidInput(f"--{kind}-order start-first cannot work, because {why}; use stop-first")
    for name in volumes:
        used = templates.placeholders(name)
        if used.intersection(templates.OF_NODE) and not is_global:
            raise InvalidInput(
                f"volume {name} is named after a node, but moves with its replica; use the slot"
            )
        if (is_global or definition.replicas > 1) and not used - {"Service.ID", "Service.Name"}:
            raise InvalidInput(
                f"volume {name} has one writer, so each replica needs its own; "
                f"name it {name}-{{{{.Task.Slot}}}}"
            )
