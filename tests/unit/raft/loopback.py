"""Real drivers, with real disks and sockets, on loopback addresses."""

import asyncio
import os

from swarm.host.sockets import TunnelAddress
from swarm.raft import Raft, Tuning
from tests.unit.raft.network import ListMachine

PORT = 7946


async def eventually(condition):
    async with asyncio.timeout(30):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


class Loopback:
    def __init__(self, directory):
        self.directory = directory
        self.tuning = Tuning()
        self.rafts, self.machines, self.failures = {}, {}, []
        self.addresses = {name: self.address(number) for number, name in enumerate("ABCDE", 1)}

    @staticmethod
    def address(number):
        """Differs between processes, so that test runs can overlap."""
        return f"127.{1 + os.getpid() // 256 % 250}.{os.getpid() % 256}.{number}"

    def __getitem__(self, name):
        return self.rafts[name]

    async def open(self, name, *, bootstrap=False, on_change=lambda: None):
        self.machines[name] = machine = ListMachine()
        self.rafts[name] = await Raft.open(
            name,
            self.directory / name,
            machine,
            bootstrap=bootstrap,
            on_change=on_change,
            on_failure=self.failures.append,
            tuning=self.tuning,
        )
        return self.rafts[name]

    async def start(self, name, *, bootstrap=False):
        raft = await self.open(name, bootstrap=bootstrap)
        raft.set_peers(self.addresses)
        await raft.connect(TunnelAddress(self.addresses[name], "lo"), PORT)
        return raft

    async def form(self, voters="ABC", learners=""):
        members = {*voters, *learners}
        for name in voters + learners:
            await self.start(name, bootstrap=name == "A")
        founder = self["A"]
        await founder.change_members({"A"}, members - {"A"})
        for name in voters[1:]:
            await eventually(lambda: founder.status.caught_up == members)
            promoted = founder.status.voters | {name}
            await founder.change_members(promoted, members - promoted)
        await eventually(lambda: all(self[name].status.reachable == members for name in voters))

    async def stop(self, name):
        await self.rafts.pop(name).close()

    async def close(self):
        for name in list(self.rafts):
            await self.stop(name)

    async def answer_to(self, data, *, sender, receiver):
        """Sends bytes from an address of our choice. Returns all that comes back before the hang-up."""
        reader, writer = await asyncio.open_connection(self.addresses[receiver], PORT, local_addr=(sender, 0))
        try:
            writer.write(data)
            async with asyncio.timeout(30):
                return await reader.read()
        except ConnectionError:
            return b""
        finally:
            writer.close()
