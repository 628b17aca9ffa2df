"""The routes that stream the output of a VM, or of all the replicas of a service."""

import asyncio
import contextlib
import re
import time
from collections import deque
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple, Self

from aiohttp import web

from agent.api.exchange import OutputStream, flag, output_stream, refresh_if_possible, requested_vm
from agent.api.routing import OUTPUT, Route, get
from agent.peers.owners import Owners
from agent.remote.log_lines import Prefixer, WholeLines, timestamp
from agent.remote.log_reader import LogReader, Sink
from agent.vms.log import STDERR, Record
from swarm.errors import IgniteError, InvalidInput, NotFound, Unavailable
from swarm.lookup import find_service
from swarm.records import Vm
from swarm.store import Store
from swarm.tasks import Background, first_of

READERS_AT_ONCE = 32
REVIEW_INTERVAL = 2
_WRITE_BYTES = 256 << 10


def _moment(request: web.Request, name: str) -> int | None:
    text = request.query.get(name)
    if text is not None and not re.fullmatch(r"-?[0-9]{1,12}(\.[0-9]{1,9})?", text):
        raise InvalidInput(f"{name} must be seconds since 1970, not {text[:40]!r}")
    return None if text is None else int(Decimal(text) * 10**9)


class _Query(NamedTuple):
    follow: bool
    timestamps: bool
    tail: int | None
    since_ns: int | None
    until_ns: int | None

    @classmethod
    def of(cls, request: web.Request) -> Self:
        tail = request.query.get("tail", "all")
        if not re.fullmatch(r"all|[0-9]{1,18}", tail):
            raise InvalidInput(f"tail must be a number of lines or all, not {tail[:40]!r}")
        return cls(
            flag(request, "follow"),
            flag(request, "timestamps"),
            None if tail == "all" else int(tail),
            _moment(request, "since"),
            _moment(request, "until"),
        )

    def admits(self, record: Record) -> bool:
        return (self.since_ns is None or record.time_ns >= self.since_ns) and (
            self.until_ns is None or record.time_ns <= self.until_ns
        )

    @property
    def time_left(self) -> float | None:
        return None if self.until_ns is None else self.until_ns / 10**9 - time.time()


class _Printer:
    """What is not written yet stays queued, because a move interrupts the writing."""

    def __init__(self, stream: OutputStream, query: _Query, label: bytes = b"") -> None:
        self._stream = stream
        self._query = query
        self._prefixer = Prefixer(lambda time_ns: timestamp(time_ns) + label if query.timestamps else label)
        self._queued: deque[Record] = deque()

    async def print(self, records: Iterable[Record]) -> None:
        self._queued.extend(filter(self._query.admits, records))
        while self._queued:
            chunks, size = [], 0
            while self._queued and size < _WRITE_BYTES:  # prefixes can multiply the size of short lines
                record = self._queued.popleft()
                chunks.append((record.kind, self._prefixer.apply(record)))
                size += len(chunks[-1][1])
            await self._stream.write(chunks)


async def _read(reader: LogReader, query: _Query, sink: Sink) -> bool:
    """Returns whether it has followed the run to its end."""
    if query.follow and ((time_left := query.time_left) is None or time_left > 0):
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(time_left):
                await reader.await_start()
                await reader.read(sink, follow=True)
                return True
    await reader.read(sink, follow=False)
    return False


class LogRoutes:
    def __init__(self, store: Store, owners: Owners) -> None:
        self._store = store
        self._owners = owners

    def routes(self) -> list[Route]:
        query = {"follow": bool, "timestamps": bool, "tail": str, "since": float, "until": float}
        return [
            get("/vms/{vm}/logs", self._of_vm, "Read a VM's output", query=query, sends=OUTPUT),
            get(
                "/services/{service}/logs",
                self._of_service,
                "Read the output of a service's replicas",
                query={**query, "raw": bool},
                sends=OUTPUT,
            ),
        ]

    async def _of_vm(self, request: web.Request) -> web.StreamResponse:
        query = _Query.of(request)
        reader = LogReader(self._store, self._owners, await requested_vm(request, self._store))
        async with output_stream(request) as stream:
            printer = _Printer(stream, query)
            if query.tail is not None:
                await reader.seek(query.tail)
            has_followed = await _read(reader, query, printer.print)
            await printer.print([])
            stream.exit_code = await reader.await_end() if has_followed else reader.exit_code
        return stream.response

    async def _of_service(self, request: web.Request) -> web.StreamResponse:
        query, is_raw = _Query.of(request), flag(request, "raw")
        await refresh_if_possible(request, self._store)
        service = find_service(self._store.state, request.match_info["service"])
        async with output_stream(request) as stream:
            await _ServiceLog(self._store, self._owners, stream, query, is_raw).copy(service.id)
        return stream.response


class _ServiceLog:
    def __init__(
        self, store: Store, owners: Owners, stream: OutputStream, query: _Query, is_raw: bool
    ) -> None:
        self._store = store
        self._owners = owners
        self._stream = stream
        self._query = query
        self._is_raw = is_raw
        self._turns = asyncio.Semaphore(READERS_AT_ONCE)

    async def copy(self, service_id: str) -> None:
        copies: dict[str, asyncio.Task[None]] = {}
        store, query, tasks, tail = self._store, self._query, Background(), self._query.tail
        try:
            async for _ in store.changes(REVIEW_INTERVAL):
                copies = {
                    key: task for key, task in copies.items() if key in store.state.vms or not task.done()
                }
                for vm in sorted(store.state.replicas_of(service_id), key=lambda vm: vm.serial):
                    if vm.id not in copies and vm.node_id and not vm.has_yet_to_run:
                        copies[vm.id] = tasks.start(self._copy_replica(vm, tail))
                tail = None  # all that a later replica writes is new
                is_over = (time_left := query.time_left) is not None and time_left <= 0
                if not query.follow or is_over or service_id not in store.state.services:
                    break
            await asyncio.gather(*copies.values())
        finally:
            await tasks.cancel()

    async def _copy_replica(self, vm: Vm, tail: int | None) -> None:
        name = f"{vm.name}.{vm.id[:12]}@{self._store.state.node_name(vm.node_id)}"
        printer = _Printer(self._stream, self._query, b"" if self._is_raw else f"{name}    | ".encode())
        lines = WholeLines()

        async def sink(records: list[Record]) -> None:
            await printer.print(line for record in records for line in lines.feed(record))

        async def read(reader: LogReader) -> None:
            nonlocal tail
            async with contextlib.nullcontext() if self._query.follow else self._turns:
                if tail is not None:
                    await reader.seek(tail)
                    tail = None
                await _read(reader, self._query, sink)

        with contextlib.suppress(ConnectionError):  # the client has left, which ends the request
            has_warned = False
            reader = None
            while True:
                try:
                    reader = reader or LogReader(self._store, self._owners, vm)
                    await first_of(self._fail_when_down(vm), read(reader))
                    break
                except NotFound:
                    break
                except IgniteError as error:
                    if not has_warned:
                        has_warned = True
                        warning = f"ign: warning: the log of {name} is incomplete: {error}\n"
                        await self._stream.write([(STDERR, warning.encode())])
                    if not (isinstance(error, Unavailable) and self._may_return(vm)):
                        break
                await asyncio.sleep(REVIEW_INTERVAL)
            await printer.print(lines.finish())

    def _may_return(self, vm: Vm) -> bool:
        now = self._store.state.vms.get(vm.id)
        return self._query.follow and self._query.until_ns is None and now is not None and now.state != "lost"

    async def _fail_when_down(self, vm: Vm) -> None:
        def down_node() -> str | None:
            state = self._store.state
            node = state.nodes.get(state.vms.get(vm.id, vm).node_id)
            return node.name if node and node.state == "down" else None

        await self._store.until(down_node)
        raise Unavailable(f"node {down_node()} is down")
