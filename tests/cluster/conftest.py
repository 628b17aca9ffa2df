import pytest

from tests.cluster.machine_rig import build_rig


@pytest.fixture(scope="session")
def rig(tmp_path_factory):
    """For the tests of bare machines. Those of the overlay have a rig of their own."""
    return build_rig(tmp_path_factory.getbasetemp())
