from typing import Any

from agent.images.turns import AwaitTurn
from agent.peers.messages import NodeMessage
from agent.peers.vm_calls import VmMessage
from agent.snapshots.messages import SnapshotMessage
from swarm.frames import Framing
from swarm.link import Failure

FRAMING: Framing[Any] = Framing(
    "peer", NodeMessage | VmMessage | SnapshotMessage | AwaitTurn | Failure, version=1, max_size=16 << 20
)
