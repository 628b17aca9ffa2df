import pytest

from tests.unit.raft.loopback import Loopback


@pytest.fixture
async def loopback(tmp_path):
    cluster = Loopback(tmp_path)
    yield cluster
    await cluster.close()
