"""QEMU, the guest's init and the singleton's watchdog, as far as the agent can tell.

A guest's memory is a number, which changes whenever the guest starts to run. So a copy that runs from
anything but the newest number has lost something. The disk holds that number too.
"""

import asyncio
from pathlib import PurePosixPath
from types import SimpleNamespace

from agent.guest import Exit, GuestLost
from agent.qemu import machine
from agent.qemu.disk_mirror import DiskProgress
from agent.qemu.monitor import MonitorLost
from agent.qemu.outgoing import MemoryProgress
from agent.vms import lease
from swarm.errors import Conflict, HostError, Unavailable
from tests.chaos.simulation.processes import Changing, this_host

_COMMAND_TIME = 0.001
_ANSWER_TIMEOUT = 30


class Qemu(Changing):
    """The process, which outlives agents."""

    def __init__(self, host, directory, spec, incoming):
        super().__init__()
        self.host = host
        self.vm_id = directory.name
        self.state = "incoming" if incoming else "running"
        self.memory = None  # until the workload has started or arrived
        self.has_exited = False
        self.was_told_to_run = not incoming
        self.paused_at = None
        self.pausing = None
        self.lease_end = None
        self._disk = (directory / PurePosixPath(spec.disk).name).inode()
        self._hang_up = lambda: None
        self._referee = host.referee
        self._timeline = host.network.timeline
        self._referee.launched(self)
        host.qemus[self.vm_id] = self

    def is_running(self):
        return self.state != "dead"

    def die(self):
        if self.is_running():
            del self.host.qemus[self.vm_id]
            self._hang_up()
            self._enter("dead")

    def _enter(self, state):
        self.state = state
        self.changed()

    def _store_memory(self, memory):
        self.memory = memory
        self._disk.content = bytearray(b"%d" % memory)
        self._disk.sync()

    def start_workload(self):
        self._store_memory(self._referee.booted(self, int(self._disk.content or 0)))

    def end_workload(self):
        self.has_exited = True
        self.changed()

    def resume(self):
        if self.state in ("paused", "migrated"):
            self._enter("running")
            if self.memory:
                self._store_memory(self._referee.resumed(self))

    def begin_migration(self, seconds):
        """QEMU pauses the guest for the last round by itself, even if the agent has gone."""
        self.paused_at, self.pausing = None, self._timeline.after(seconds, self._pause)

    def _pause(self):
        if self.state == "running":
            self.paused_at = self._timeline.now
            self._enter("paused")
            self._referee.reached("paused", self)

    def send_state(self, connection):
        self._enter("migrated")
        connection.write(b"%d %d" % (self.memory, self.has_exited))

    def receive_state(self, connection):
        self._hang_up = connection.hand_over()
        self._timeline.world.create_task(self._load(connection))

    async def _load(self, connection):
        await connection.until(lambda: connection.received or connection.has_ended)
        if self.is_running() and connection.received:
            memory, self.has_exited = map(int, connection.received.split())
            self._store_memory(memory)
            self._enter("paused")
            self._referee.reached("loaded", self)
        else:
            self.die()

    def extend_lease(self, deadline):
        if self.lease_end is None:
            self._timeline.after(0, self._watch_lease)
        self.lease_end = max(self.lease_end or 0, deadline)

    def _watch_lease(self):
        if self._timeline.now < self.lease_end:
            self._timeline.world.call_at(self.lease_end, self._watch_lease)
        elif self.is_running():
            self._referee.tally("leases run out")
            self._referee.struck(self)
            self.die()


class Machine:
    """Stands in for `agent.qemu.Machine`."""

    def __init__(self, qemu):
        self.process = self.guest_socket = self._qemu = qemu
        self._monitor = SimpleNamespace(execute=self._continue)

    @classmethod
    async def launch(cls, directory, spec, vmm, kernel, incoming):
        launched = cls(Qemu(this_host(), directory, spec, incoming))
        try:
            await asyncio.sleep(0.05)
            await launched.run_state()
        except BaseException:
            await launched.kill()
            raise
        return launched

    @classmethod
    async def adopt(cls, directory):
        await asyncio.sleep(_COMMAND_TIME)
        qemu = this_host().qemus.get(directory.name)
        return qemu and cls(qemu)

    async def run_state(self):
        await asyncio.sleep(_COMMAND_TIME)
        self._check_alive()
        return self._qemu.state

    def _check_alive(self):
        if not self._qemu.is_running():
            raise MonitorLost("QEMU has exited")

    resume = machine.Machine.resume  # whether a move can be undone hangs on the order of its steps

    async def _continue(self, command):
        assert command == "cont"
        self._check_alive()
        self._qemu.was_told_to_run = True
        self._qemu.resume()
        await self.run_state()

    async def wait(self):
        await self._qemu.until(lambda: not self._qemu.is_running())

    async def kill(self):
        self._qemu.die()
        await asyncio.sleep(_COMMAND_TIME)

    async def detach(self):
        pass

    def console_tail(self):
        return ""

    async def accept_disk(self, listener, count):
        await self.run_state()

    async def accept_memory(self, connection):
        await self.run_state()
        self._qemu.receive_state(connection)

    async def finish_incoming(self, timeout):
        await self._qemu.until(lambda: self._qemu.state != "incoming")
        await self.run_state()

    async def mirror_disk(self, connections, bandwidth):
        (connection,) = connections.values()
        this_host().referee.reached("disk", self._qemu)
        await asyncio.sleep(this_host().random.uniform(0.01, 0.2))
        self._check_copying(connection)
        yield DiskProgress(1, 1)

    async def send_memory(self, connection, max_downtime_ms, bandwidth):
        qemu = self._qemu
        self._check_copying(connection)
        qemu.begin_migration(this_host().random.uniform(0.01, 0.6))
        this_host().referee.reached("rounds", qemu)
        yield MemoryProgress(1, 1, 1, 1, 1, 1, 0)
        await self.until_paused()
        await asyncio.sleep(_COMMAND_TIME)
        self._check_copying(connection)
        qemu.send_state(connection)
        yield MemoryProgress(2, 2, 0, 0, 1, 1, 0)

    def _check_copying(self, connection):
        self._check_alive()
        if connection.has_ended:
            raise Unavailable("the copy broke off")

    @property
    def paused_at(self):
        return self._qemu.paused_at

    async def until_paused(self):
        await self._qemu.until(lambda: self._qemu.state != "running")
        self._check_alive()

    async def abort_outgoing(self):
        if await self.run_state() == "incoming":
            raise Conflict("the VM is arriving, not leaving")
        if self._qemu.pausing:
            self._qemu.pausing.cancel()
        await self.resume()


class Templates:
    """A warm start differs from a cold one only in speed."""

    async def launch(self, directory, spec):
        return await Machine.launch(directory, spec, None, None, incoming=False)

    async def clear_abandoned(self):
        pass


class Guest:
    """Stands in for `agent.guest.Guest`. The workload prints nothing, and ends on any signal."""

    def __init__(self, qemu):
        self._qemu = qemu
        self.booted = qemu.memory is not None

    @classmethod
    async def connect(cls, qemu, timeout):
        await cls(qemu)._answer(timeout)
        return cls(qemu)

    async def _answer(self, timeout=_ANSWER_TIMEOUT):
        await asyncio.sleep(_COMMAND_TIME)
        try:
            async with asyncio.timeout(timeout):
                await self._until(lambda: True)
        except TimeoutError:
            raise GuestLost("the VM's init did not answer") from None

    async def _until(self, condition):
        qemu = self._qemu
        await qemu.until(lambda: not qemu.is_running() or (qemu.state == "running" and condition()))
        if not qemu.is_running():
            raise GuestLost("the connection to the VM was closed")

    async def boot(self, contract):
        await self._answer()
        self._qemu.start_workload()

    async def configure(self, fields):
        await self._answer()

    async def set_frozen(self, frozen):
        await self._answer()

    async def sockets(self):
        await self._answer()
        return SimpleNamespace(listening={80}, busy=0)

    async def set_clock(self):
        await self._answer()

    async def signal(self, process_id, number):
        await self._answer()
        self._qemu.end_workload()

    async def output(self, process_id, offset):
        await self._until(lambda: self._qemu.has_exited)
        yield [Exit(0, 1)]

    def acknowledge(self, process_id, offset):
        pass

    def close(self):
        pass


class Lease(lease.Lease):
    """The product's renewal, with a timer in place of the watchdog's process."""

    def _tell_watchdog(self):
        qemu = this_host().qemus.get(self._vm_id)
        if qemu and qemu.lease_end is not None:
            qemu.extend_lease(self._deadline)

    async def guard(self, qemu):
        await self._extend()
        if not qemu.is_running():
            raise HostError("QEMU has ended")
        qemu.extend_lease(self._deadline)
        await asyncio.sleep(_COMMAND_TIME)


class Tap:
    """No guest has traffic here."""

    def __init__(self, name):
        pass

    async def keep_up(self):
        await asyncio.Future()

    async def frames_since(self, moment):
        yield await asyncio.Future()

    def close(self):
        pass
