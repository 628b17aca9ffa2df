"""Docker's flags that Ignite does not take, each with the reason and what to do instead."""

_NO_MEANING = "has no meaning for a VM"
_UNSUPPORTED = "is not supported"

_WORKLOAD = {
    "--privileged --cap-add --cap-drop --security-opt --userns": (
        f"{_NO_MEANING}: root in a guest has every privilege there, and none on the host; see --user"
    ),
    "--pid --ipc --uts --cgroupns --cgroup-parent": (
        f"{_NO_MEANING}, which has its own kernel and shares no namespace or cgroup; leave it out"
    ),
    "--runtime --isolation --annotation": f"{_NO_MEANING}, which no container runtime starts; leave it out",
    "--cpu-period --cpu-quota --cpu-rt-period --cpu-rt-runtime --cpu-shares -c --cpuset-cpus --cpuset-mems "
    "--cpu-count --cpu-percent": f"{_NO_MEANING}, which gets whole virtual CPUs; use --cpus",
    "--memory-reservation --memory-swap --memory-swappiness --kernel-memory --oom-kill-disable "
    "--oom-score-adj --pids-limit --limit-pids": (
        f"{_NO_MEANING}, whose own kernel manages a fixed amount of memory; use --memory"
    ),
    "--blkio-weight --blkio-weight-device --device-read-bps --device-read-iops --device-write-bps "
    "--device-write-iops --io-maxbandwidth --io-maxiops": f"{_NO_MEANING}; use --iops-limit",
    "--device --device-cgroup-rule --gpus --generic-resource": (
        f"{_UNSUPPORTED}: a guest gets no device of the host's, so that it can move"
    ),
    "--credential-spec": "is for Windows containers; leave it out",
    "--use-api-socket": f"{_UNSUPPORTED}: a guest cannot reach a socket of the host's",
    "--sysctl": f"{_UNSUPPORTED}; the guest has its own kernel, so let the command write to /proc/sys",
    "--ulimit": f"{_UNSUPPORTED}; let the command set its own limits, with `ulimit`",
    "--shm-size": f"{_UNSUPPORTED}; use --mount type=tmpfs,dst=/dev/shm,tmpfs-size=SIZE",
    "--storage-opt": f"{_UNSUPPORTED}; use --disk-size",
    "--read-only": f"{_UNSUPPORTED}: the VM's own disk is always writable; single mounts can be read-only",
    "--group --group-add": f"{_UNSUPPORTED}; use --user USER:GROUP, or the image's /etc/group",
    "--dns --dns-option --dns-opt --dns-search --domainname": (
        f"{_UNSUPPORTED}: guests ask the swarm's resolver, which forwards to the node's; set it on the nodes"
    ),
    "--add-host --host": f"{_UNSUPPORTED}; use a network alias, or add the name to the nodes' DNS",
    "--link": f"{_UNSUPPORTED}; VMs on one network reach each other by name, or by an alias",
    "--ip": f"{_UNSUPPORTED} here; use `ign network connect --ip`",
    "--mac-address": f"{_UNSUPPORTED}: the swarm gives each VM its MAC address; leave it out",
    "--expose": f"{_UNSUPPORTED}: every port is open to the VM's networks already; for others, use --publish",
    "--publish-all -P": f"{_UNSUPPORTED}; use -p PORT for each, which picks a free number",
    "--log-driver --log-opt": f"{_UNSUPPORTED}: each node keeps and rotates the logs; use `ign logs`",
    "--volume-driver": f"{_UNSUPPORTED}: a volume is a disk image on a node; leave it out",
    "--volumes-from": f"{_UNSUPPORTED}: a volume has one writer; name it with -v once that has ended",
    "--attach -a": f"{_UNSUPPORTED}: without -d both outputs are shown; use -i for the input",
    "--sig-proxy": f"{_UNSUPPORTED}: signals are always passed on; use -d, then `ign logs -f`",
    "--cidfile": f"{_UNSUPPORTED}; -d prints the id, or use --name",
    "--max-concurrent": f"{_UNSUPPORTED}: there are no job modes; use --replicas",
    "--no-resolve-image": (
        f"{_UNSUPPORTED}: the image is always pinned; to ask no registry, use --pull never"
    ),
}
_TEMPLATES = f"{_UNSUPPORTED}: there are no Go templates; use --json, with jq"
_NO_SIZE = f"{_UNSUPPORTED}; `ign stats` shows what a VM uses"
_FILES = {"--driver -d --template-driver": f"{_UNSUPPORTED}: the swarm stores the bytes as they are given"}
_STOPPING = {"--signal -s": f"{_UNSUPPORTED} here; use `ign kill -s`, or give the VM a --stop-signal"}
_ALL_TAGS = {"--all-tags -a": f"{_UNSUPPORTED}; name each tag"}
_NO_PARENTS = {"--no-prune": f"{_UNSUPPORTED}: an image has no parent images; leave it out"}
_IMAGE_LISTING = {
    "--all -a --tree": f"{_UNSUPPORTED}: an image has no parents and one platform, and all are listed",
    "--digests --filter -f": f"{_UNSUPPORTED}; use --json",
}
_SWARM = {
    "--autolock": f"{_UNSUPPORTED}: nodes start unattended; for backups, see `ign swarm unlock-key`",
    "--availability": f"{_UNSUPPORTED} here; use `ign node update --availability`",
    "--cert-expiry --external-ca": f"{_UNSUPPORTED}: nodes have WireGuard keys, not certificates",
    "--data-path-addr --listen-addr": f"{_UNSUPPORTED}: one tunnel carries everything; use --advertise-addr",
    "--data-path-port --default-addr-pool --default-addr-pool-mask-length": (
        f"{_UNSUPPORTED} here; ports and subnets are set in the agent's configuration file"
    ),
    "--dispatcher-heartbeat --max-snapshots --snapshot-interval --task-history-limit": (
        f"{_UNSUPPORTED}: it is fixed; leave it out"
    ),
    "--force-new-cluster": f"{_UNSUPPORTED}; use `ign swarm recover`",
}

# By the last words of the command. The first match wins.
_REASONS = {
    "run": _WORKLOAD,
    "service create": _WORKLOAD,
    "service update": _WORKLOAD,
    "service logs": {"--no-task-ids": f"{_UNSUPPORTED}; use --raw for lines without their replica"},
    "ign up": {
        "--abort-on-container-exit --abort-on-container-failure --exit-code-from": (
            f"{_UNSUPPORTED}; use -d, then `ign wait PROJECT_SERVICE.1` and `ign down`"
        ),
        "--attach --attach-dependencies --no-attach --no-log-prefix --timestamps": (
            f"{_UNSUPPORTED}; write `attach: false`, or use -d, then `ign service logs`"
        ),
        "--no-deps --no-recreate --no-start --always-recreate-deps --renew-anon-volumes -V": (
            f"{_UNSUPPORTED}: the swarm brings what is named, and what that needs, to what the files say"
        ),
        "--scale": f"{_UNSUPPORTED} here; use `ign scale`, or write deploy.replicas",
        "--timeout -t --wait-timeout": f"{_UNSUPPORTED}; write stop_grace_period, or use timeout(1)",
        "--watch -w": f"{_UNSUPPORTED}; run `ign up --build` after a change",
    },
    "ign down": {
        "--rmi": f"{_UNSUPPORTED}; use `ign rmi`",
        "--timeout -t": f"{_UNSUPPORTED}; write stop_grace_period",
    },
    "start": {"--checkpoint --checkpoint-dir": f"{_UNSUPPORTED}; to move a running VM, use `ign migrate`"},
    "stop": _STOPPING,
    "restart": _STOPPING,
    "ign rm": {"--link -l": f"{_UNSUPPORTED}: there are no links; use `ign network disconnect`"},
    "ign ps": {"--last -n --latest -l": f"{_UNSUPPORTED}; use --filter, or --json", "--size -s": _NO_SIZE},
    "inspect": {"--size -s": _NO_SIZE, "-f": _TEMPLATES},
    "network create": {
        "--gateway --ip-range --aux-address --ipam-driver --ipam-opt": (
            f"{_UNSUPPORTED}: the swarm hands out the whole subnet, and the gateway is its first address; "
            "use --subnet"
        ),
        "--config-from --config-only": f"{_UNSUPPORTED}: a network is the same on every node; use --subnet",
        "--ingress": f"{_UNSUPPORTED}: published ports need no network of their own",
    },
    "network connect": {
        "--driver-opt": f"{_UNSUPPORTED}: there is one driver, with no options",
        "--gw-priority": f"{_UNSUPPORTED}: the first network that is not internal is the way out",
        "--link": f"{_UNSUPPORTED}; use --alias",
    },
    "volume create": {
        "--opt -o --limit-bytes --required-bytes": f"{_UNSUPPORTED}: a volume's only option is --size",
        "--availability --group --scope --secret --sharing --topology-preferred --topology-required --type": (
            f"{_UNSUPPORTED}: there are no storage plugins, and a volume moves with its one VM"
        ),
    },
    "volume ls": {"--cluster": f"{_UNSUPPORTED}: the list always covers the whole swarm; leave it out"},
    "secret create": _FILES,
    "config create": _FILES,
    "node update": {"--role": f"{_UNSUPPORTED}: all nodes are alike, and the swarm chooses its voters"},
    "swarm unlock-key": {"--rotate": f"{_UNSUPPORTED}: a swarm keeps one key for its secrets"},
    "ign exec": {
        "--privileged": f"{_NO_MEANING}: root in a guest has every privilege there; use --user root",
        "--detach -d": f"{_UNSUPPORTED}; use sh -c 'COMMAND >/dev/null 2>&1 &'",
    },
    "logs": {"--details": f"{_UNSUPPORTED}: there are no log options to show; leave it out"},
    "images": _IMAGE_LISTING,
    "image ls": _IMAGE_LISTING,
    "image prune": {"--filter": f"{_UNSUPPORTED}; pick from `ign images --json`, and use `ign rmi`"},
    "load": {"--quiet -q": f"{_UNSUPPORTED}: it shows no progress, only the names; leave it out"},
    "pull": _ALL_TAGS,
    "push": _ALL_TAGS,
    "rmi": _NO_PARENTS,
    "image rm": _NO_PARENTS,
    "swarm init": _SWARM,
    "swarm join": _SWARM,
    "swarm update": _SWARM,
    "": {
        "--format": _TEMPLATES,
        "--no-resolve --no-trunc": f"{_UNSUPPORTED} here; listings have whole ids, and names, under --json",
        "--detach-keys": f"{_UNSUPPORTED}: no key detaches; use -d, then `ign logs -f` or `ign exec -it`",
        "--disable-content-trust": f"{_UNSUPPORTED}: a node has `require_signed_images`; set that",
        "--platform": f"{_UNSUPPORTED} here: a guest has its node's architecture; leave it out",
        "--ipv6 --ip6 --link-local-ip": f"{_UNSUPPORTED}: networks have IPv4 addresses from one subnet",
    },
}


def refusal(command_path: str, flag: str) -> str | None:
    """None for a flag that Docker does not have either."""
    names = {flag, flag.removesuffix("-add"), flag.removesuffix("-rm")}
    for command, reasons in _REASONS.items():
        if not command or f" {command_path}".endswith(f" {command}"):
            for flags, reason in reasons.items():
                if not names.isdisjoint(flags.split()):
                    return f"{flag} {reason}"
    return None
