"""The flags that only services have."""

from collections.abc import Callable
from operator import attrgetter, itemgetter

import click

from cli.flags import workload
from cli.flags.edits import Edit, Edits, Items, setting
from cli.flags.workload import COUNT, MEMORY, VCPUS, WHOLE_SECONDS
from cli.options import DURATION, Decorator, Parsed, always_so, together
from cli.syntax.mounts import parse_target
from cli.syntax.networks import parse_network
from cli.syntax.placement import parse_preference
from cli.syntax.ports import parse_ports
from cli.syntax.processes import parse_words
from cli.syntax.quantities import parse_capacity, parse_count, parse_millicpus, parse_ratio
from swarm.api.services import ServiceRequest
from swarm.constraints import parse_constraint
from swarm.specs import FileGrant, Port, VmSpec
from swarm.validation import MAX_REPLICAS

_WORDS = Parsed("COMMAND", parse_words)
_LABELS = workload.LABELS._replace(path="policy.labels")
_CONSTRAINTS = Items("policy.placement.constraints", "KEY==VALUE", lambda text: [text])
_PREFERENCES = Items("policy.placement.spread_over", "spread=LABEL", lambda text: [parse_preference(text)])


_DEFAULT_MIB = VmSpec(image="").memory_mib


def _rollout(kind: str, failure_actions: list[str]) -> Decorator:
    def part(field: str, value: object, help: str) -> Decorator:
        return setting(f"--{kind}-{field.replace('_', '-')}", f"policy.{kind}.{field}", value, help)

    return together(
        part("parallelism", COUNT, "Replicas replaced at a time; by default 1, and 0 is all."),
        part("delay", DURATION, "Between batches."),
        part("order", click.Choice(["stop-first", "start-first"]), "By default stop-first."),
        part("monitor", DURATION, "How long each new replica is watched; by default 5s."),
        part("failure_action", click.Choice(failure_actions), "By default pause."),
        part("max_failure_ratio", Parsed("RATIO", parse_ratio), "The share of replicas that may fail."),
    )


def _at_least(_context: click.Context, _option: click.Parameter, size: int | None) -> Edit | None:
    return (
        None
        if size is None
        else Edit("memory_mib", lambda old: max(old or _DEFAULT_MIB, size), is_early=True)
    )


settings = together(
    setting(
        "--replicas",
        "replicas",
        Parsed("N", lambda text: parse_count(text, 0, MAX_REPLICAS)),
        "How many VMs to keep running; by default 1.",
    ),
    setting("--entrypoint", "entrypoint", _WORDS, "Replaces the image's entrypoint and its command."),
    workload.settings,
    setting("--limit-cpu", "vcpus", VCPUS, "The same as --cpus."),
    setting("--limit-memory", "memory_mib", MEMORY, "The same as --memory."),
    setting(
        "--reserve-cpu", "reserved_millicpus", Parsed("N", parse_millicpus), "CPUs to set aside for each."
    ),
    click.option(
        "--reserve-memory",
        type=Parsed("SIZE", parse_capacity),
        callback=_at_least,
        help="Make the VM at least this large. All of a VM's memory is reserved.",
    ),
    setting("--replicas-max-per-node", "policy.placement.max_per_node", COUNT, "0 is no limit."),
    setting(
        "--restart-condition",
        "policy.restart.condition",
        click.Choice(["any", "on-failure", "none"]),
        "When a replica that ended is replaced; by default any.",
    ),
    setting("--restart-delay", "policy.restart.delay", DURATION, "The shortest pause; failures lengthen it."),
    setting("--restart-max-attempts", "policy.restart.max_attempts", COUNT, "In a row; 0 is no limit."),
    setting(
        "--restart-window", "policy.restart.window", DURATION, "A run this long starts the count afresh."
    ),
    setting("--drain-period", "drain_period", WHOLE_SECONDS, "How long open connections may put a stop off."),
    setting("--stop-grace-period", "stop_grace_period", WHOLE_SECONDS, "From the stop signal to SIGKILL."),
    _rollout("update", ["pause", "continue", "rollback"]),
    _rollout("rollback", ["pause", "continue"]),
    setting(
        "--endpoint-mode",
        "policy.endpoint_mode",
        click.Choice(["vip", "dnsrr"]),
        "Whether its name resolves to a virtual address, or to the replicas.",
    ),
    always_so("--with-registry-auth", help="one node pulls with your login, and the others copy from it."),
)

creation = together(
    _LABELS.option("-l --label", "Set a label on the service."),
    workload.LABELS.option("--container-label", "Set a label on each replica."),
    _CONSTRAINTS.option("--constraint", "Use only nodes that match, such as node.labels.zone==east."),
    _PREFERENCES.option("--placement-pref", "Spread evenly over the values of a node label."),
    workload.creation,
)


def _variable_name(variable: str) -> str:
    return variable.partition("=")[0]


def _selects_ports(text: str) -> Callable[[Port], bool]:
    wanted = {(port.published, port.target, port.protocol) for port in parse_ports(text)}
    return lambda port: any((number, port.target, port.protocol) in wanted for number in (0, port.published))


def _keyed(
    items: Items,
    stem: str,
    noun: str,
    key: Callable[..., object],
    metavar: str,
    parse_key: Callable[[str], object] = str,
) -> Decorator:
    def selector(text: str) -> Callable[[object], bool]:
        wanted = parse_key(text)
        return lambda item: key(item) == wanted

    return items.add_and_rm(stem, noun, key, metavar, selector)


def _grants(items: Items, kind: str) -> Decorator:
    def file_name(grant: FileGrant) -> str:
        return grant.target or grant.source

    return items.add_and_rm(
        f"--{kind}", f"a {kind}", file_name, kind.upper(), lambda name: lambda grant: grant.source == name
    )


changes = together(
    setting("--args", "command", _WORDS, "Replaces the command."),
    _keyed(workload.ENV, "--env", "an environment variable", _variable_name, "NAME", _variable_name),
    _keyed(_LABELS, "--label", "a label of the service", itemgetter(0), "KEY"),
    _keyed(workload.LABELS, "--container-label", "a label of each replica", itemgetter(0), "KEY"),
    _keyed(_CONSTRAINTS, "--constraint", "a constraint", parse_constraint, "KEY==VALUE", parse_constraint),
    _keyed(_PREFERENCES, "--placement-pref", "a preference", str, "spread=LABEL", parse_preference),
    _keyed(workload.MOUNTS, "--mount", "a mount", attrgetter("target"), "TARGET", parse_target),
    _keyed(
        workload.NETWORKS,
        "--network",
        "a network",
        attrgetter("name"),
        "NETWORK",
        lambda text: parse_network(text).name,
    ),
    workload.PORTS.add_and_rm(
        "--publish", "a published port", attrgetter("published", "protocol"), "TARGET", _selects_ports
    ),
    _grants(workload.SECRETS, "secret"),
    _grants(workload.CONFIGS, "config"),
)


def edited_service(request: ServiceRequest, edits: Edits) -> ServiceRequest:
    if request.mode == "global" and edits["replicas"]:
        raise click.UsageError("--replicas does not go with a global service, which has one on each node")
    result = workload.edited_workload(request, edits)
    if (reserve := edits["reserve_memory"]) and reserve.change(result.memory_mib) != result.memory_mib:
        raise click.UsageError(f"--reserve-memory is above the limit of {result.memory_mib}m; lower it")
    return result
