"""The operator, who founds the swarm, and adds and removes its nodes."""

import asyncio
import contextlib

from agent.membership.leaving import leave_swarm
from swarm.commands.cluster import FoundCluster
from swarm.commands.images import AddImage
from swarm.commands.nodes import BeginRemoval
from swarm.errors import Conflict, Unavailable
from swarm.images import Blob, Image, ImageConfig
from swarm.join.handshake import Application, admit
from swarm.records import Cluster
from swarm.roster import Roster
from swarm.tasks import Background
from tests.chaos.simulation.users import IMAGE


async def until(condition, timeout, every=0.05):
    deadline = asyncio.get_running_loop().time() + timeout
    while not condition() and asyncio.get_running_loop().time() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(every)
    return condition()


class Operator:
    def __init__(self, hosts, referee, users, random):
        self.joining = set()
        self._rejoining = Background()
        self._hosts = hosts
        self._referee = referee
        self._users = users
        self._random = random
        self._departures = 0  # asked for, and perhaps not in the log yet
        self._forgotten = None  # the id of the last node to lose its log

    async def found(self, host):
        host.enter(host.new_id(), None)
        host.start_agent()
        await until(lambda: host.agent.is_serving, 1)
        await host.agent.call(self._found(host, host.agent.store), 1)

    async def _found(self, host, store):
        cluster = Cluster(id="swarm", created=0, node_subnet="100.64.0.0/16", underlay_mtu=1500)
        blob = Blob("sha256:0", 1)
        image = Image("sha256:1", "sha256:2", blob, blob, ImageConfig(cmd=("work",)))
        await store.write(
            FoundCluster(cluster=cluster, subnet="10.0.0.0/24", node_id=host.node_id, facts=host.facts)
        )
        await store.write(AddImage(image=image, names=(IMAGE,), origin=host.node_id))
        host.enter(host.node_id, Roster.of(store.state))
        store.notify()

    async def join(self, host):
        """Through any member, and under a new id at each attempt, until one is answered."""
        if host.identity or host.name in self.joining:
            return
        self.joining.add(host.name)
        while not host.identity:
            if member := self._users.any_agent():
                node_id = host.new_id()
                with contextlib.suppress(TimeoutError, Unavailable, Conflict):
                    roster = await member.call(self._admit(member.store, node_id, host.facts), 11)
                    host.enter(node_id, roster)
                    host.start_agent()
                    self._referee.note(f"{host.name} has joined as {node_id[:6]}")
                    break
            await asyncio.sleep(0.5)
        self.joining.remove(host.name)

    async def _admit(self, store, node_id, facts):
        await store.refresh()
        await admit(store, Application(node_id, facts))
        return Roster.of(store.state)

    def _voter_lists(self):
        """Those of the members whose agents are up. A removed node's says nothing of the present."""
        agents = [host.agent for host in self._hosts if host.node_id in self._referee.state.nodes]
        return [agent.store.raft.status.voters for agent in agents if agent and agent.is_serving]

    def _is_mending(self):
        """Until a forgotten vote has been replaced, losing another could cost the majority for good."""
        if self._forgotten:
            lists = self._voter_lists()
            if len(lists) < len(self._referee.state.nodes):
                return True
            if self._forgotten in self._referee.state.nodes or any(self._forgotten in v for v in lists):
                return True
        self._forgotten = None
        return False

    async def leave(self, host):
        if host.agent and host.agent.is_serving:
            await self._depart(host.agent.call(leave_swarm(host.agent, force=False), 60))

    async def remove(self, host):
        if host.identity:
            await self._depart(self._users.write(BeginRemoval(node_id=host.node_id, force=True)))

    async def _depart(self, request):
        if self._is_mending():
            request.close()
            return
        self._departures += 1
        with contextlib.suppress(TimeoutError, Unavailable, Conflict):
            await request
        self._departures -= 1

    async def forget(self, host, *, wipe):
        """Only while the other voters make a majority: else it takes `swarm recover`, not tried here."""
        nodes, lists = self._referee.state.nodes, self._voter_lists()
        is_settled = len(lists) == len(nodes) and len(set(lists)) == 1 and len(lists[0]) >= 3
        is_staying = not self._departures and all(node.standing == "member" for node in nodes.values())
        if is_settled and is_staying and host.node_id in nodes and not self._is_mending():
            self._forgotten = host.node_id
            self._referee.tally("nodes wiped" if wipe else "logs lost")
            host.wipe() if wipe else host.lose_log()
            await asyncio.sleep(self._random.uniform(0, 6))
            await self.join(host)

    def retire_outcasts(self):
        """A node that was removed while it was cut off never hears of that."""
        for host in self._hosts:
            if host.identity and host.node_id not in self._referee.state.nodes:
                host.wipe()

    def rejoin_strangers(self):
        """A node that was away while every member it knew was replaced has nobody to ask."""
        members = self._referee.state.nodes.keys()
        for host in self._hosts:
            if host.node_id in members and len(members) > 1:
                known = host.identity.roster.members.keys() - {host.node_id}
                if known and not known & members and self._referee.state.nodes[host.node_id].state == "down":
                    host.lose_log()
                    self._rejoining.start(self.join(host))
