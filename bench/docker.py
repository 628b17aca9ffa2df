"""Debian's docker.io as Swarm managers with default timings, kept apart from the machine's own Docker."""

import contextlib
import io
import json
import os
import tarfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from bench import rest
from bench.baselines import daemon, unpacked
from bench.figures import progress
from bench.lab import Lab, Node, running_lab
from bench.programs import Command, wait_for

_PACKAGES = ("docker.io", "containerd", "runc", "tini", "libdevmapper1.02.1")

# In namespaces of its own, all that dockerd starts or mounts ends with it. It writes to /run, /opt and
# /etc/docker whatever its options say, and tunes the kernel. A fresh /sys shows the node's interfaces in
# place of the machine's, and has no AppArmor to load a profile into.
_CONFINE = """\
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /opt
mkdir /run/cgroup /run/etc /run/etc-work
mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/etc-work overlay /etc
mount --rbind /sys/fs/cgroup /run/cgroup
umount --lazy /sys
mount -t sysfs sysfs /sys
mount --move /run/cgroup /sys/fs/cgroup
mount --bind -o ro /proc/sys/kernel /proc/sys/kernel
exec env -i "$@"
"""


def _command(root: Path, node: Node, home: Path, cgroup: str) -> Command:
    (home / "daemon.json").write_text("{}")
    return [
        *("nsenter", f"--net=/run/netns/{node.netns}"),
        *("unshare", "--mount", "--uts", "--ipc", "--pid", "--mount-proc", "--kill-child"),
        *("sh", "-ec", _CONFINE, "sh"),
        f"PATH={root}/usr/bin:{root}/usr/sbin",  # so it finds neither iptables nor modprobe
        f"LD_LIBRARY_PATH={root}/lib/x86_64-linux-gnu:{root}/usr/lib/x86_64-linux-gnu",
        *("tini-static", "--", "dockerd"),
        f"--config-file={home}/daemon.json",
        f"--data-root={home}/data",
        f"--host=unix://{home}/docker.sock",
        f"--cgroup-parent={cgroup}",  # relative, so containers stay within the limits that we run under
        "--exec-opt=native.cgroupdriver=cgroupfs",
        *("--iptables=false", "--bridge=none", "--ip-forward=false"),
    ]


def _remove_cgroups(name: str) -> None:
    def are_gone() -> bool:
        ours = [path for path, _, _ in os.walk("/sys/fs/cgroup", topdown=False) if name in Path(path).parts]
        for path in ours:
            with contextlib.suppress(OSError):  # its processes are still ending
                Path(path).rmdir()
        return not ours

    wait_for("Docker's containers to end", are_gone)


def _as_docker_archive(oci_archive: Path) -> tuple[bytes, str]:
    """The archive with the index that Docker 20.10 needs, and the image's id."""
    with tarfile.open(oci_archive) as archive:

        def read(name: str) -> Any:
            return json.load(archive.extractfile(name) or io.BytesIO())

        def path(blob: Any) -> str:
            return f"blobs/{blob['digest'].replace(':', '/')}"

        manifest = read(path(read("index.json")["manifests"][0]))
    index = json.dumps([{"Config": path(manifest["config"]), "Layers": list(map(path, manifest["layers"]))}])
    header = tarfile.TarInfo("manifest.json")
    header.size = len(index)
    extended = io.BytesIO(oci_archive.read_bytes())
    with tarfile.open(fileobj=extended, mode="a") as archive:
        archive.addfile(header, io.BytesIO(index.encode()))
    return extended.getvalue(), manifest["config"]["digest"]


def _addresses(node: Node) -> dict[str, str]:
    return {"ListenAddr": node.address, "AdvertiseAddr": node.address}


class DockerSwarm:
    def __init__(self, nodes: Mapping[str, Node], sockets: dict[str, str], image: Path) -> None:
        self.sockets = sockets
        self._names: dict[str, str] = {}
        first, *others = nodes.values()
        self._first = sockets[first.name]
        rest.ask(self._first, rest.post("/swarm/init", **_addresses(first)))
        token = rest.ask(self._first, rest.get("/swarm"))["JoinTokens"]["Manager"]
        for node in others:
            join = rest.post("/swarm/join", **_addresses(node), RemoteAddrs=[first.address], JoinToken=token)
            rest.ask(sockets[node.name], join)
        for name, socket in sockets.items():
            self._names[rest.ask(socket, rest.get("/info"))["Swarm"]["NodeID"]] = name
        wait_for("Docker's managers to be ready", self._is_ready)
        # Services name the image by its id. Given a name, Docker asks a registry before each start.
        archive, self._image = _as_docker_archive(image)
        for socket in sockets.values():
            rest.ask(socket, rest.Request("POST", "/images/load?quiet=1", archive))

    def _is_ready(self) -> bool:
        nodes = rest.ask(self._first, rest.get("/nodes"))
        return all(node["Status"]["State"] == "ready" and "ManagerStatus" in node for node in nodes)

    def has_no_containers(self) -> bool:
        return not any(
            rest.ask(socket, rest.get("/containers/json?all=1")) for socket in self.sockets.values()
        )

    def leader(self) -> str:
        nodes = rest.ask(self._first, rest.get("/nodes"))
        return next(self._names[node["ID"]] for node in nodes if node["ManagerStatus"].get("Leader"))

    def create_service(self, name: str, replicas: int) -> rest.Request:
        return rest.post(
            "/services/create",
            Name=name,
            TaskTemplate={"ContainerSpec": {"Image": self._image}},
            Mode={"Replicated": {"Replicas": replicas}},
        )

    def list_replicas(self, service: str) -> rest.Request:
        return rest.get(f"/tasks?filters={json.dumps({'service': [service]})}")

    def hosts(self, replicas: Iterable[Any]) -> list[str]:
        return [self._names[task["NodeID"]] for task in replicas if task["Status"]["State"] == "running"]


@contextlib.contextmanager
def _running_docker(nodes: Mapping[str, Node], directory: Path, image: Path) -> Iterator[DockerSwarm]:
    root = unpacked(*_PACKAGES)
    sockets = {}
    with contextlib.ExitStack() as daemons:
        daemons.callback(_remove_cgroups, directory.name)
        for name, node in nodes.items():
            home = directory / f"docker-{name}"
            home.mkdir()
            daemons.enter_context(daemon(_command(root, node, home, directory.name), home))
            sockets[name] = str(home / "docker.sock")
        versions = wait_for(
            "dockerd to start", lambda: [rest.ask(it, rest.get("/version")) for it in sockets.values()]
        )
        progress(f"forming a swarm of Docker {versions[0]['Version']}")
        yield DockerSwarm(nodes, sockets, image)


@contextlib.contextmanager
def docker_in_lab(size: int) -> Iterator[tuple[Lab, DockerSwarm]]:
    """In place of the lab's agents."""
    with running_lab(size, "--no-swarm") as lab:
        nodes = lab.nodes()
        for name in nodes:
            lab.control("kill", name, "--agent-only")
        with _running_docker(nodes, lab.directory, lab.sample_image()) as docker:
            yield lab, docker
