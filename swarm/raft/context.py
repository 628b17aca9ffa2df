"""What the parts of the core share."""

from dataclasses import dataclass
from random import Random

from swarm.raft.clock import AwakeClock
from swarm.raft.contract import Tuning
from swarm.raft.library import Library
from swarm.raft.log import Log
from swarm.raft.messages import Send


@dataclass(frozen=True, slots=True)
class Context:
    node_id: str
    log: Log
    library: Library
    clock: AwakeClock
    random: Random
    tuning: Tuning
    send: Send
    linked: set[str]
