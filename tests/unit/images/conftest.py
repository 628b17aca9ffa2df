import os
import socket

import pytest

from agent.images.store import BlobStore
from tests.unit.images.node import running_node
from tests.unit.images.registries import Certificate


@pytest.fixture
def store(tmp_path):
    return BlobStore(tmp_path / "store")


@pytest.fixture
def stored_files(store, tmp_path):
    """Lists all that lies in the store's two directories, unfinished work included."""
    return lambda: sorted(path.name for path in (tmp_path / "store").glob("*/*"))


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    """Whatever goes wrong, no proxy and no resolver of the machine's is asked."""
    lookup = socket.getaddrinfo

    def numeric(host, port, family=0, type=0, proto=0, flags=0):
        return lookup(host, port, family, type, proto, flags | socket.AI_NUMERICHOST)

    monkeypatch.setattr(socket, "getaddrinfo", numeric)
    for name in list(os.environ):
        if name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    return Certificate.create(tmp_path_factory.mktemp("certificate"))


@pytest.fixture
async def node(tmp_path):
    async with running_node(tmp_path / "node") as node:
        yield node
