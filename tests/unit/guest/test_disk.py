import asyncio

import pytest

from agent.guest import create_disk
from swarm.errors import HostError, InvalidInput
from swarm.host.tools import run_tool


async def test_disks_are_sparse_separate_and_sound(tmp_path):
    disks = [tmp_path / name for name in "abc"]
    await asyncio.gather(*(create_disk(disk, 10240, tmp_path / "cache") for disk in disks))
    for disk in disks:
        status = disk.stat()
        assert (status.st_size, status.st_nlink) == (10 << 30, 1)
        assert status.st_blocks * 512 < 4 << 20
        await run_tool("e2fsck", "-fn", disk)


async def test_a_disk_that_cannot_be_made_leaves_nothing(tmp_path):
    with pytest.raises(InvalidInput, match="between"):
        await create_disk(tmp_path / "disk", 0, tmp_path / "cache")
    (tmp_path / "taken").mkdir()
    with pytest.raises(HostError, match="cannot create the disk"):
        await create_disk(tmp_path / "taken", 16, tmp_path / "cache")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cache", "taken"]
