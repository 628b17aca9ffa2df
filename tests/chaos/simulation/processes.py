"""Virtual time, and processes that run on it. Each is an asyncio event loop that can be frozen or killed."""

import asyncio
import contextlib
import heapq
import itertools
from collections import deque

_SPIN_LIMIT = 200_000  # callbacks at one instant


class Violation(AssertionError):
    pass


class _Callback:
    __slots__ = ("arguments", "due", "function", "process")

    def __init__(self, process, due, function, arguments):
        self.process, self.due, self.function, self.arguments = process, due, function, arguments

    def cancel(self):
        self.function = None

    def when(self):
        return self.due


class _Task(asyncio.Task):
    """Sets of tasks iterate in the same order in every run, which a hash by address would not give."""

    def __init__(self, work, process, serial):
        self._serial = serial
        super().__init__(work, loop=process, name="simulated")

    def __hash__(self):
        return self._serial


class Timeline:
    """Computing takes no time: the clock jumps to the next timer when nothing is ready."""

    def __init__(self):
        self.now = 0.0
        self.callbacks_run = 0
        self.ready = deque()
        self.timers = []
        self.order = itertools.count()
        # Kept to the end, since collecting a killed process's task would run its `finally` blocks.
        self.tasks = []
        self.violation = None
        self.world = Process(self)  # for whatever is not an agent: kernels, QEMUs, users

    def after(self, delay, function, *arguments):
        return self.world.call_at(self.now + delay, function, *arguments)

    def fail(self, violation):
        """Ends the run. An exception could be caught by the code under test."""
        self.violation = self.violation or violation

    def run(self, work):
        main = self.world.create_task(work)
        try:
            self._run_until(main.done)
            if self.violation:
                raise Violation(self.violation)
            return main.result()
        finally:
            asyncio._set_running_loop(None)

    def _run_until(self, is_done):
        ready, timers, current = self.ready, self.timers, None
        count = last_tick = 0
        while not self.violation:
            if ready:
                callback = ready.popleft()
                if count - last_tick > _SPIN_LIMIT:
                    self.fail(f"{callback.process.name} spins without waiting")
            elif is_done():
                break
            else:
                self.now, _, callback = heapq.heappop(timers)
                last_tick = count
            if callback.function is None:
                continue
            process = callback.process
            if process.is_running:
                if process is not current:
                    asyncio._set_running_loop(current := process)
                count += 1
                callback.function(*callback.arguments)
            else:
                process.postponed.append(callback)
        self.callbacks_run = count

    def close(self):
        """Unwinds every task, also those of dead processes. What they do meanwhile means nothing."""
        while unfinished := [task for task in self.tasks if not task.done()]:
            for task in unfinished:
                task.get_loop().revive()
                task.cancel()
            while self.ready:
                callback = self.ready.popleft()
                if callback.function:
                    asyncio._set_running_loop(callback.process)
                    with contextlib.suppress(Exception):
                        callback.function(*callback.arguments)
        asyncio._set_running_loop(None)


class Process(asyncio.AbstractEventLoop):
    def __init__(self, timeline, host=None):
        self.host = host
        self.name = host.name if host else "the world"
        self.is_alive = self.is_running = True
        self.postponed = []
        self._timeline = timeline

    def freeze(self):
        self.is_running = False

    def thaw(self, timers_first):
        if self.is_alive:
            if timers_first:
                self.postponed.sort(key=lambda callback: callback.due is None)
            self.revive()

    def kill(self):
        self.is_alive = self.is_running = False

    def revive(self):
        self.is_alive = self.is_running = True
        self._timeline.ready.extend(self.postponed)
        self.postponed = []

    def time(self):
        return self._timeline.now

    def call_soon(self, function, *arguments, context=None):
        callback = _Callback(self, None, function, arguments)
        (self._timeline.ready if self.is_running else self.postponed).append(callback)
        return callback

    call_soon_threadsafe = call_soon

    def call_later(self, delay, function, *arguments, context=None):
        return self.call_at(self._timeline.now + delay, function, *arguments)

    def call_at(self, when, function, *arguments, context=None):
        timeline, callback = self._timeline, _Callback(self, when, function, arguments)
        heapq.heappush(timeline.timers, (max(when, timeline.now), next(timeline.order), callback))
        return callback

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, work):
        tasks = self._timeline.tasks
        tasks.append(_Task(work, self, len(tasks)))
        return tasks[-1]

    def run_in_executor(self, executor, function, *arguments):
        return (executor or Thread()).submit(function, *arguments)

    def get_debug(self):
        return False

    def is_closed(self):
        return False

    def call_exception_handler(self, context):
        """Only told of errors that nobody has read, such as those of a killed process."""

    async def sock_connect(self, socket, address):
        await socket.connect(*address)

    async def sock_accept(self, listener):
        return await listener.accept(), None

    async def create_connection(self, make_protocol, host, port, *, sock):
        return sock, sock.attach(make_protocol())

    async def create_server(self, make_protocol, host, port, *, sock):
        sock.serve(lambda connection: connection.attach(make_protocol()))
        return sock


class Thread:
    """An executor with one worker. Each job takes as long as its host's disk does."""

    def __init__(self, *_arguments, **_options):
        self._process = asyncio.get_running_loop()
        self._jobs = deque()

    def submit(self, function, *arguments):
        self._jobs.append((self._process.create_future(), function, arguments))
        if len(self._jobs) == 1:
            self._begin()
        return self._jobs[-1][0]

    def _begin(self):
        self._process.call_later(self._process.host.disk.latency(), self._finish)

    def _finish(self):
        future, function, arguments = self._jobs.popleft()
        if self._jobs:
            self._begin()
        try:
            result = function(*arguments)
        except Exception as error:
            if not future.done():
                future.set_exception(error)
        else:
            if not future.done():
                future.set_result(result)

    def shutdown(self, wait):
        pass


class Changing:
    """Something outside a process, on whose state any process may wait."""

    def __init__(self):
        self._waiting = []

    def changed(self):
        waiting, self._waiting = self._waiting, []
        for future in waiting:
            if not future.done():
                future.set_result(None)

    async def until(self, condition):
        while not condition():
            self._waiting.append(asyncio.get_running_loop().create_future())
            await self._waiting[-1]


def this_host():
    return asyncio.get_running_loop().host
