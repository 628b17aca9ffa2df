"""What becomes of a volume's disk, by what the state says."""

import asyncio
import fcntl
import struct
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from agent.vms import volumes
from agent.vms.volumes import Volumes
from swarm.errors import Conflict, HostError
from swarm.records import Move, MoveLimits, Volume
from tests.unit.swarm.world import World

VOLUME = Volume(id="v", name="data", created=0, size_mib=16)


class Node:
    """One agent's volumes. It restarts before each review, so all that counts is what it stored."""

    def __init__(self, directory):
        world = World()
        world.run("db", "n1")
        self.state, self.directory = world.state, directory
        self.id = self.state.vms["db"].node_id
        self.state.put_vm(replace(self.state.vms["db"], volumes=("v",)))
        self.place(self.id)
        self.volumes = Volumes(directory / "volumes", directory / "cache")
        self.disk = self.volumes.disk("v")

    def place(self, node_id, move=None, **changes):
        self.state.volumes["v"] = replace(VOLUME, node_id=node_id, **changes)
        if move:
            move = Move(
                id="m",
                source=move[0],
                destination=move[1],
                stage=move[2],
                requested=0,
                serial=0,
                cause="request",
                limits=MoveLimits(),
            )
        self.state.put_vm(replace(self.state.vms["db"], node_id=node_id, move=move))

    def recover(self):
        self.state.founded = replace(self.state.cluster, id="recovered")

    async def provide(self):
        await self.volumes.provide(self.state, self.state.vms["db"])

    async def expect(self):
        self.place("n2", ("n2", self.id, "copying"), has_data=True)
        await self.volumes.expect(self.state, self.state.vms["db"])

    async def review(self, is_synced=True):
        async def one_change(_interval, hurried):
            yield

        self.volumes = Volumes(self.directory / "volumes", self.directory / "cache")
        await self.volumes.load()
        await self.volumes.tend(
            SimpleNamespace(changes=one_change, state=self.state, node_id=self.id, is_synced=is_synced)
        )
        if self.disk.exists():
            return "kept"
        return "set aside" if list(self.directory.glob("set-aside/v-*/disk.raw")) else "deleted"


@pytest.fixture
async def node(tmp_path):
    node = Node(tmp_path)
    await node.provide()
    return node


async def test_it_is_deleted_only_once_synced_state_lacks_it(node):
    assert await node.review() == "kept"
    del node.state.volumes["v"]
    assert await node.review(is_synced=False) == "kept"
    assert await node.review() == "deleted"


async def test_the_source_keeps_it_while_the_vm_may_be_given_back(node):
    node.place("n2", (node.id, "n2", "committed"))
    assert await node.review() == "kept"
    node.place("n2")
    assert await node.review() == "deleted"


async def test_an_arrival_replaces_a_stale_copy_and_goes_with_its_move(node):
    await node.expect()
    assert node.disk.read_bytes() == bytes(16 << 20)
    assert await node.review() == "kept"
    node.place("n2")
    assert await node.review() == "deleted"


async def test_a_late_arrival_leaves_the_volume_itself_alone(node):
    content = node.disk.read_bytes()
    with pytest.raises(Conflict):
        await node.volumes.expect(node.state, node.state.vms["db"])
    assert node.disk.read_bytes() == content


@pytest.mark.parametrize(("place", "fate"), [(None, "kept"), ("n2", "set aside")])
async def test_a_recovered_state_deletes_nothing(node, place, fate):
    node.recover()
    node.place(place or node.id)
    assert await node.review() == fate


async def test_a_recovered_state_does_not_take_half_a_copy_for_the_volume(node):
    await node.expect()
    node.recover()
    node.place(node.id, has_data=True)
    with pytest.raises(HostError, match="data is missing"):
        await node.provide()
    assert await node.review() == "set aside"


async def test_a_damaged_label_costs_no_data(node):
    node.disk.with_name("volume.json").write_text("{")
    assert await node.review() == "kept"
    node.disk.with_name("volume.json").unlink()
    del node.state.volumes["v"]
    assert await node.review() == "set aside"


async def test_a_second_writer_waits_for_the_first(node, monkeypatch):
    with node.disk.open("rb") as disk:
        fcntl.fcntl(
            disk, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_RDLCK, 0, 101, 1, 0)
        )  # as QEMU does
        with (
            monkeypatch.context() as impatient,
            pytest.raises(Conflict, match="still has the volume data open"),
        ):
            impatient.setattr(volumes, "RELEASE_TIMEOUT", 0.01)
            await node.provide()
        waiting = asyncio.create_task(node.provide())
    await waiting
