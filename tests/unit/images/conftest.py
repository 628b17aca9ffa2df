import pytest

from agent.images.store import BlobStore


@pytest.fixture
def store(tmp_path):
    return BlobStore(tmp_path / "store")


@pytest.fixture
def stored_files(store, tmp_path):
    """Lists all that lies in the store's two directories, unfinished work included."""
    return lambda: sorted(path.name for path in (tmp_path / "store").glob("*/*"))
