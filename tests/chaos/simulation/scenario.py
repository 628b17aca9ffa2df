"""One run: a swarm forms, works through faults, is healed, and must converge."""

import asyncio
import contextlib
import gc
import logging
import warnings
from collections import Counter
from random import Random
from typing import NamedTuple

from swarm.decisions.moves import REBALANCE_CALM
from swarm.raft import Tuning
from swarm.tasks import cancel
from tests.chaos.simulation.convergence import unsettled
from tests.chaos.simulation.faults import Faults
from tests.chaos.simulation.hosts import Host
from tests.chaos.simulation.membership import Operator, until
from tests.chaos.simulation.network import Network
from tests.chaos.simulation.processes import Timeline, Violation
from tests.chaos.simulation.referee import Referee, WitnessedMachine
from tests.chaos.simulation.seams import simulated_system
from tests.chaos.simulation.users import Users

TIME_TO_CONVERGE = 120


class Outcome(NamedTuple):
    seed: int
    violation: str | None
    counts: Counter
    trace: list[str]

    def __str__(self):
        rerun = f"python -m tests.chaos.simulation {self.seed}"
        return f"seed {self.seed}: {self.violation or 'passed'}; `{rerun}` prints its trace"


def _tuning(random):
    """Frequent snapshots in small chunks. Heartbeats are the bulk of the work, so most runs have fewer."""
    return Tuning(
        heartbeat=random.choice((0.1, 0.3, 0.3, 0.3, 0.3)),
        snapshot_after_entries=random.choice((10, 30, 10_000)),
        kept_entries=random.choice((0, 5)),
        batch_entries=random.choice((3, 512)),
        batch_bytes=random.choice((2048, 256 << 10)),
    )


async def _play(seed, timeline, referee):
    random, network = Random(f"{seed} plot"), Network(timeline, seed)
    size = random.choice((2, 3, 3, 3, 3, 4, 4, 5, 6))
    hosts = [Host(number, seed, network, referee) for number in range(1, size + 1 + random.randint(0, 2))]
    users = Users(hosts, referee, Random(f"{seed} users"))
    operator = Operator(hosts, referee, users, random)
    faults = Faults(hosts, network, referee, operator, Random(f"{seed} faults"))

    await operator.found(hosts[0])
    await asyncio.gather(*map(operator.join, hosts[1:size]))
    await asyncio.sleep(random.uniform(0, 1))
    await asyncio.gather(users.write(users.create_service(singleton=True)), users.write(users.create_vm()))
    troubles = [asyncio.create_task(users.keep_working()), asyncio.create_task(faults.keep_striking())]
    await asyncio.sleep(random.choice((6, 10, 14, 26)))
    await cancel(*troubles)
    faults.heal()
    referee.note("HEALED")
    if referee.state.cluster.auto_rebalance and random.random() < 0.25:
        await asyncio.gather(*map(operator.join, hosts))
        await asyncio.sleep(REBALANCE_CALM + 3)

    def remaining():
        operator.retire_outcasts()
        operator.rejoin_strangers()
        if users.requests_open or operator.joining:
            return "a request is unanswered"
        return next(unsettled(hosts, referee.state), None)

    await until(lambda: not remaining(), TIME_TO_CONVERGE, every=0.25)
    referee.require(not remaining(), f"no convergence: {remaining()}")
    for host in hosts:
        if host.agent:
            users.check_has_writes(host.agent)
    # The tasks of killed agents never end, and those of live ones answer for their own errors.
    for task in timeline.tasks:
        if task.get_loop() is timeline.world and task.done() and not task.cancelled():
            task.result()


@contextlib.contextmanager
def _logging_to(handler):
    loggers = [logging.getLogger(name) for name in ("agent", "swarm")]
    before = [(logger.level, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False
    try:
        yield
    finally:
        for logger, (level, logger.propagate) in zip(loggers, before, strict=True):
            logger.removeHandler(handler)
            logger.setLevel(level)


def _simulate(seed):
    random, timeline, violation = Random(seed), Timeline(), None
    referee = Referee(timeline)
    with simulated_system(random, _tuning(random), WitnessedMachine), _logging_to(referee):
        try:
            timeline.run(_play(seed, timeline, referee))
        except Violation as error:
            violation = str(error)
        except Exception as error:
            error.add_note(str(Outcome(seed, "an exception", Counter(), [])))
            raise
        finally:
            referee.note(f"{timeline.callbacks_run} callbacks have run")
            referee.counts["seconds"] = round(timeline.now)
            outcome = Outcome(seed, violation, referee.counts.copy(), referee.trace.copy())
            timeline.close()
    return outcome


def simulate(seed):
    gc.disable()  # finalizers would run at moments that the seed does not decide
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "coroutine .* was never awaited")  # its agent was killed
            outcome = _simulate(seed)
            gc.collect(0)
    finally:
        gc.enable()
    return outcome
