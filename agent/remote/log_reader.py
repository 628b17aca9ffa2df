"""Reads a VM's log from whichever node has it, and keeps its place when the VM moves."""

import asyncio
import contextlib
import functools
import time
from collections.abc import Awaitable, Callable

from agent.peers.messages import Done
from agent.peers.owners import Owners
from agent.peers.vm_calls import HoldLog, LogPosition, LogRecords, OutputTaken, ReadLog, SeekLog
from agent.vms.log import BOOT, EXIT, STDERR, STDOUT, Record, decode
from swarm.errors import Conflict, IgniteError, NotFound
from swarm.link import Link
from swarm.records import Vm
from swarm.store import Store
from swarm.tasks import Beacon, first_of

START_TIMEOUT = 30
END_TIMEOUT = 5
HOLD_RETRY_PAUSE = 1
_GAP = b"ign: some output was rotated away before it was read\n"

Sink = Callable[[list[Record]], Awaitable[None]]


class LogReader:
    def __init__(self, store: Store, owners: Owners, vm: Vm) -> None:
        if vm.state == "lost":
            raise Conflict(f"the log of {vm.name} was lost: {vm.reason}")
        self.exit_code: int | None = None  # of the last run that has been read
        self._store = store
        self._owners = owners
        self._vm = vm
        self._cursor = self._skip = 0
        self._advanced = Beacon()
        self._wants_all = False

    def _this_run(self) -> Vm | None:
        vm = self._store.state.vms.get(self._vm.id)
        return vm if vm and vm.run == self._vm.run else None

    async def await_start(self) -> None:
        """Until a VM that is started again has booted, its log looks complete."""
        if self._vm.run:
            await self._store.until_or_timeout(
                lambda: not (vm := self._this_run()) or not vm.has_yet_to_run, START_TIMEOUT
            )

    async def seek(self, lines: int | None) -> None:
        """To the last lines, or else to the start of the latest run."""
        vm_id = self._vm.id
        position = await self._owners.follow(
            vm_id, lambda version: SeekLog(vm_id, version, lines), lambda link: link.expect(LogPosition)
        )
        self._cursor, self._skip = position.cursor, position.skip

    async def read(self, sink: Sink, *, follow: bool) -> None:
        """Gives `sink` the records of output. A later call goes on from where this one got to."""
        vm_id = self._vm.id
        with contextlib.suppress(NotFound):  # removal ends its output
            await self._owners.follow(
                vm_id,
                lambda version: ReadLog(vm_id, version, self._cursor, follow),
                functools.partial(self._relay, sink),
            )

    async def read_without_loss(self, sink: Sink) -> None:
        """Follows, and makes the workload wait for `sink`."""
        self._wants_all = True
        await first_of(self.read(sink, follow=True), self._hold())

    async def _hold(self) -> None:
        """On a link of its own: while `sink` stalls, nobody notices that the link with the records broke."""

        async def report(link: Link) -> None:
            while True:
                advanced = self._advanced.next_flash()
                await link.send(OutputTaken(self._cursor))
                await advanced.wait()

        async def converse(link: Link) -> None:
            await first_of(report(link), link.expect(Done))

        vm_id = self._vm.id
        while True:
            with contextlib.suppress(IgniteError):  # the reading reports any failure that lasts
                await self._owners.follow(
                    vm_id, lambda version: HoldLog(vm_id, version, self._cursor), converse
                )
            await asyncio.sleep(HOLD_RETRY_PAUSE)

    async def _relay(self, sink: Sink, link: Link) -> None:
        while isinstance(message := await link.receive(), LogRecords):
            records, output = decode(message.records), []
            if message.cursor == self._cursor:
                records[0] = records[0]._replace(data=records[0].data[self._skip :])
            elif self._cursor or self._wants_all:
                output.append(Record(STDERR, time.time_ns(), 0, _GAP))
            for record in records:
                if record.kind in (STDOUT, STDERR) and record.data:
                    output.append(record)
                elif record.kind in (BOOT, EXIT):
                    self.exit_code = int(record.data) if record.kind == EXIT else None
            # Before the write, which goes out even if it is interrupted, and must not be repeated.
            self._cursor, self._skip = message.cursor + len(message.records), 0
            self._advanced.flash()
            await sink(output)

    async def await_end(self) -> int | None:
        """The exit code, once whoever has seen the output end would also find the run ended."""
        await self._store.until_or_timeout(lambda: not (vm := self._this_run()) or vm.has_ended, END_TIMEOUT)
        vm = self._this_run()
        if vm and vm.state == "failed":
            raise Conflict(f"{vm.name} failed: {vm.reason}")
        return vm.exit_code if vm and vm.exit_code is not None else self.exit_code
