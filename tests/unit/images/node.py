"""The image parts of one agent, with a real log and a real API socket, and without VMs or a network."""

import asyncio
import contextlib
import os
import subprocess
import sys

from agent import identity
from agent.api.server import serving
from agent.config import Config, SecurityConfig
from agent.image_service import Images
from agent.images.store import BlobStore
from agent.peers.client import Peers
from swarm.host.files import store_record
from swarm.lookup import find_image
from swarm.store import Store
from tests.unit.swarm.world import found


class Node:
    def __init__(self, directory, store, registries, security):
        self.directory, self.store = directory, store
        self.blobs = BlobStore(directory / "images")
        peers = Peers(store, None)
        peers.serve_locally = lambda connection: connection.close()  # as a leader that gives no turns
        self.images = Images(
            Config(data_dir=directory, registries=registries, security=security),
            store,
            self.blobs,
            peers,
            None,
        )
        self.collect = self.images.collector.collect
        self.environment = {
            **os.environ,
            "IGN_HOST": str(directory / "socket"),
            "XDG_CONFIG_HOME": str(directory / "config"),
            "DOCKER_CONFIG": str(directory / "docker"),
        }

    def write_identity(self, **changes):
        fields = {"node_id": "n1", "cluster_id": "cluster", "private_key": "", "tag": "", **changes}
        store_record(self.directory / "node.json", identity.Identity(**fields), identity.FORMAT_VERSION)

    def stored(self, name):
        return find_image(self.store.state, name)

    def files(self):
        return sorted(f"sha256:{path.name}" for path in self.directory.glob("images/*/*"))

    async def attempt(self, *words, stdin=b""):
        command = [sys.executable, "-m", "cli", *map(str, words)]
        return await asyncio.to_thread(
            subprocess.run, command, env=self.environment, input=stdin, capture_output=True, timeout=120
        )

    async def ign(self, *words, stdin=b""):
        done = await self.attempt(*words, stdin=stdin)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    async def refusal(self, *words, stdin=b""):
        done = await self.attempt(*words, stdin=stdin)
        assert done.returncode == 1
        (line,) = done.stderr.decode().splitlines()
        return line


@contextlib.asynccontextmanager
async def running_node(directory, registries=None, **security):
    store = Store()
    await store.open("n1", directory / "raft", bootstrap=True)
    try:
        await store.write(found())
        node = Node(directory, store, registries or {}, SecurityConfig(**security))
        node.write_identity()
        async with serving(directory / "socket", node.images.routes(), ()):
            yield node
    finally:
        await store.close()
