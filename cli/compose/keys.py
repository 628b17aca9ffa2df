"""Every key of the Compose specification, and what becomes of it. `*` is any name, or any item of a list."""

import enum
from dataclasses import dataclass


class Shape(enum.Enum):
    """A key that is honoured."""

    TEXT = enum.auto()
    TRUTH = enum.auto()
    INTEGER = enum.auto()
    TEXTS = enum.auto()
    PAIRS = enum.auto()
    MAPPING = enum.auto()
    LIST = enum.auto()


@dataclass(frozen=True)
class Only:
    """Honoured with these values, and an error with any other."""

    values: str
    reason: str = ""


@dataclass(frozen=True)
class Ignored:
    """Harmless, so it gets a warning."""

    reason: str


@dataclass(frozen=True)
class Refused:
    """The service would behave differently without it, so it is an error."""

    reason: str


Rule = Shape | Only | Ignored | Refused

_NO_NAMESPACES = "a VM has its own kernel, and shares no namespace"
_NO_DEVICES = Refused("a guest gets no device of the host's, so that it can move")
_NO_ENCRYPTION = Refused("volumes are not encrypted; encrypt the file system of the nodes' data directory")
_NO_PLUGINS = Refused("there are no plugins; run it as a service with an image")
PLATFORM = Only("linux linux/amd64 linux/x86_64", "a guest has its node's architecture")
_ADDRESSES = Refused("the swarm hands out IPv4 and MAC addresses; reach a service by its name or an alias")

_TOP: dict[Rule, str] = {
    Shape.TEXT: "name version",
    Shape.LIST: "include",
    Shape.MAPPING: "services services.* networks networks.* volumes volumes.* secrets secrets.* "
    "configs configs.*",
    _NO_PLUGINS: "models",
}

_SERVICE: dict[Rule, str] = {
    Shape.TEXT: "image container_name hostname user working_dir restart stop_signal stop_grace_period cpus "
    "mem_limit mem_reservation shm_size healthcheck.interval healthcheck.timeout healthcheck.start_period "
    "healthcheck.start_interval env_file.*.path extends.service extends.file",
    Shape.TRUTH: "attach init tty stdin_open healthcheck.disable env_file.*.required depends_on.*.required",
    Shape.INTEGER: "scale cpu_count healthcheck.retries networks.*.priority networks.*.gw_priority",
    Shape.TEXTS: "command entrypoint expose label_file links profiles tmpfs healthcheck.test "
    "networks.*.aliases",
    Shape.PAIRS: "environment labels",
    Shape.MAPPING: "build deploy x-vm extends healthcheck depends_on depends_on.* networks networks.* "
    "env_file.* ports.* volumes.* secrets.* configs.*",
    Shape.LIST: "env_file ports volumes secrets configs",
    Only("service_started service_healthy service_completed_successfully"): "depends_on.*.condition",
    Only("raw"): "env_file.*.format",
    Only("always never missing if_not_present build", "there is no pulling by a schedule"): "pull_policy",
    Only("none bridge", "a VM has its own network stack, so publish its ports or share a network"): (
        "network_mode"
    ),
    PLATFORM: "platform",
    Only("private shareable", _NO_NAMESPACES): "ipc cgroup",
    Ignored("root in a guest has every privilege there, and none on the host"): (
        "privileged cap_add cap_drop security_opt userns_mode"
    ),
    Ignored("no container runtime starts a VM"): "runtime isolation annotations cgroup_parent",
    Ignored("a VM gets whole virtual CPUs; see x-vm.vcpus"): (
        "cpu_percent cpu_shares cpu_quota cpu_period cpu_rt_period cpu_rt_runtime cpuset"
    ),
    Ignored("the guest's own kernel manages a fixed amount of memory"): (
        "mem_swappiness memswap_limit oom_kill_disable oom_score_adj pids_limit"
    ),
    Ignored("see x-vm.iops_limit and x-vm.disk_size"): "blkio_config storage_opt",
    Ignored("the command starts with the guest's limits, and root there may change them"): "ulimits",
    Ignored("each node keeps and rotates the logs; see `ign service logs`"): "logging",
    Ignored("files are not watched; run `ign up --build` after a change"): "develop",
    Ignored("updating a service does not restart those that depend on it"): "depends_on.*.restart",
    _NO_DEVICES: "devices device_cgroup_rules gpus",
    _NO_ENCRYPTION: "volume_encryption",
    _NO_PLUGINS: "provider models volume_driver",
    _ADDRESSES: "mac_address networks.*.ipv4_address networks.*.ipv6_address networks.*.link_local_ips "
    "networks.*.mac_address",
    Refused("a guest's cards are eth0, eth1 and so on, with no options"): (
        "networks.*.interface_name networks.*.driver_opts"
    ),
    Refused(_NO_NAMESPACES): "pid uts",
    Refused(
        "guests ask the swarm's resolver, which forwards to the node's; use aliases, or the nodes' DNS"
    ): ("dns dns_opt dns_search domainname extra_hosts external_links"),
    Refused("the guest has its own kernel, so let the command write to /proc/sys"): "sysctls",
    Refused("the VM's own disk is always writable; single mounts can be read-only"): "read_only",
    Refused("write `user: USER:GROUP`, or use the image's /etc/group"): "group_add",
    Refused("a volume has one writer; name it under `volumes`"): "volumes_from",
    Refused("there are no hooks; put it in the entrypoint, or in a service that others depend on"): (
        "pre_start post_start pre_stop"
    ),
    Refused("a guest cannot reach a socket of the host's"): "use_api_socket",
    Refused("it is for Windows containers"): "credential_spec",
    Refused('it belongs to files of version "1.0"; write x-vm.memory'): "memory",
}

_VM: dict[Rule, str] = {
    Shape.TEXT: "kernel memory disk_size snapshot_interval",
    Shape.INTEGER: "vcpus iops_limit snapshot_keep",
    Shape.TRUTH: "singleton",
    _NO_ENCRYPTION: "volume_encryption",
}

_BUILD: dict[Rule, str] = {
    Shape.TEXT: "context dockerfile dockerfile_inline target",
    Shape.TRUTH: "no_cache pull",
    Shape.TEXTS: "tags platforms",
    Shape.PAIRS: "args labels",
    Ignored("the cache is the node's own, and an image carries no attestation"): (
        "cache_from cache_to no_cache_filter provenance sbom"
    ),
    Ignored("each step runs as root in a VM of its own, on the default network"): (
        "entitlements isolation network privileged shm_size ulimits"
    ),
    Refused("a build gets only its context and its arguments"): "additional_contexts extra_hosts secrets ssh",
}

_ROLLOUT: dict[Rule, str] = {
    Shape.TEXT: "delay monitor max_failure_ratio",
    Shape.INTEGER: "parallelism",
    Only("stop-first start-first"): "order",
    Only("pause continue rollback"): "failure_action",
}

_DEPLOY: dict[Rule, str] = {
    Shape.TEXT: "resources.limits.cpus resources.limits.memory resources.reservations.cpus "
    "resources.reservations.memory restart_policy.delay restart_policy.window placement.preferences.*.spread",
    Shape.INTEGER: "replicas restart_policy.max_attempts placement.max_replicas_per_node",
    Shape.TEXTS: "placement.constraints",
    Shape.PAIRS: "labels",
    Shape.MAPPING: "resources resources.limits resources.reservations restart_policy placement "
    "placement.preferences.* update_config rollback_config",
    Shape.LIST: "placement.preferences",
    Only("replicated global", "for a job, write `restart: on-failure`"): "mode",
    Only("vip dnsrr"): "endpoint_mode",
    Only("any always unless-stopped on-failure none no"): "restart_policy.condition",
    Ignored("the guest's own kernel manages its processes"): "resources.limits.pids",
    _NO_DEVICES: "resources.reservations.devices resources.reservations.generic_resources",
}

_PORT: dict[Rule, str] = {
    Shape.TEXT: "published protocol name app_protocol",
    Shape.INTEGER: "target",
    Only("ingress host"): "mode",
    Only("0.0.0.0", "a port is published on every address of a node, so leave a private one out"): "host_ip",
}

_MOUNT: dict[Rule, str] = {
    Shape.TEXT: "source target consistency tmpfs.size",
    Shape.TRUTH: "read_only bind.create_host_path volume.nocopy",
    Shape.MAPPING: "bind volume tmpfs",
    Only("volume bind tmpfs"): "type",
    Only("private rprivate", "mounts do not cross between a guest and its node"): "bind.propagation",
    Only("01777 0o1777 1777 1023", "a tmpfs is open to all in the guest"): "tmpfs.mode",
    Ignored("the node's files are shared as they are"): "bind.selinux bind.recursive",
    Ignored("write them under the top-level volume"): "volume.labels",
    Refused("a volume is mounted whole, and an image not at all"): "volume.subpath image",
}

_GRANT: dict[Rule, str] = {Shape.TEXT: "source target uid gid mode"}

_RESOURCE: dict[Rule, str] = {Shape.TRUTH: "external", Shape.PAIRS: "labels"}

_NETWORK: dict[Rule, str] = {
    Shape.PAIRS: "labels",
    Shape.TEXT: "name ipam.config.*.subnet",
    Shape.TRUTH: "external internal attachable",
    Shape.MAPPING: "ipam ipam.config.*",
    Shape.LIST: "ipam.config",
    Only("bridge overlay", "every network is an encrypted overlay"): "driver",
    Only("default"): "ipam.driver",
    Only("true"): "enable_ipv4",
    Ignored("every network is an encrypted overlay, with no options"): "driver_opts ipam.options",
    _ADDRESSES: "enable_ipv6 ipam.config.*.ip_range ipam.config.*.aux_addresses",
    Ignored("the gateway is the subnet's first address"): "ipam.config.*.gateway",
}

_VOLUME: dict[Rule, str] = {
    **_RESOURCE,
    Shape.TEXT: "name driver_opts.size",
    Shape.MAPPING: "driver_opts",
    Only("local", "a volume is a disk image on a node"): "driver",
    Refused("a volume is a disk image on a node; mount the share on the node, and bind that path"): (
        "driver_opts.type driver_opts.o driver_opts.device"
    ),
    _NO_ENCRYPTION: "volume_encryption",
}

_FILE: dict[Rule, str] = {
    **_RESOURCE,
    Shape.TEXT: "name file environment content",
    Refused("the swarm stores the bytes as they are given"): "driver driver_opts template_driver",
}

SECTIONS: dict[tuple[str, ...], dict[Rule, str]] = {
    ("",): _TOP,
    ("services.*.",): _SERVICE,
    ("services.*.x-vm.",): _VM,
    ("services.*.build.",): _BUILD,
    ("services.*.deploy.",): _DEPLOY,
    ("services.*.deploy.update_config.", "services.*.deploy.rollback_config."): _ROLLOUT,
    ("services.*.ports.*.",): _PORT,
    ("services.*.volumes.*.",): _MOUNT,
    ("services.*.secrets.*.", "services.*.configs.*."): _GRANT,
    ("networks.*.",): _NETWORK,
    ("volumes.*.",): _VOLUME,
    ("secrets.*.", "configs.*."): _FILE,
}

RULES: dict[str, Rule] = {
    prefix + key: rule
    for prefixes, section in SECTIONS.items()
    for prefix in prefixes
    for rule, keys in section.items()
    for key in keys.split()
}
