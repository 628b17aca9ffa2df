"""What goes wrong: at random moments, and aimed at each phase of a move. Each fault ends by itself."""

import asyncio

from tests.chaos.simulation.hosts import find_leader

PHASES = ("copying", "disk", "rounds", "paused", "loaded", "committed", "resumed")


class Faults:
    def __init__(self, hosts, network, referee, operator, random):
        self._hosts = hosts
        self._network = network
        self._referee = referee
        self._operator = operator
        self._random = random
        self._outages = random.choice(((0.3, 2, 2, 7), (0.3, 2, 7, 25), (2, 25, 25)))
        self._remedies = {}  # timer -> what it will do
        self._ambush = None
        # Each run leaves some kinds out, so that the frequent ones do not mask the rare.
        self._kinds = random.sample(self._ANY_TIME, random.randint(4, len(self._ANY_TIME)))

    async def keep_striking(self):
        self._referee.on_phase = self._spring_ambush
        rate = self._random.choice((0.2, 0.4, 0.8))
        while True:
            self._ambush = self._random.choice((*PHASES, "loaded", "committed"))
            await asyncio.sleep(self._random.expovariate(rate))
            victim = find_leader(self._hosts) if self._random.random() < 0.3 else None
            self._strike(self._random.choice(self._kinds), victim or self._random.choice(self._members()))

    def heal(self):
        self._ambush = None
        while self._remedies:
            self._remedy(next(iter(self._remedies)))

    def _members(self):
        return [host for host in self._hosts if host.identity] or self._hosts

    def _spring_ambush(self, phase, vm):
        if phase != self._ambush:
            return
        self._ambush = None
        ends = [host for host in self._hosts if host.node_id in (vm.move.source, vm.move.destination)]
        if victim := self._random.choice([*ends, *ends, find_leader(self._hosts)]):
            kind = self._random.choice(self._DURING_A_MOVE)
            delay = self._random.choice((0, self._random.uniform(0, 0.01)))
            self._referee.tally(f"faults at the phase {phase}")
            self._later(delay, lambda: self._strike(kind, victim, vm.id), unless_healed=True)

    def _strike(self, kind, host, vm_id=None):
        self._referee.note(f"FAULT {kind.__name__} {host.name}")
        self._referee.tally(kind.__name__)
        kind(self, host, vm_id) if kind is Faults.kill_qemu else kind(self, host)

    def _later(self, delay, action, unless_healed=False):
        timer = self._network.timeline.after(delay, lambda: self._remedy(timer, is_due=True))
        self._remedies[timer] = action, unless_healed

    def _remedy(self, timer, is_due=False):
        timer.cancel()
        action, unless_healed = self._remedies.pop(timer)
        if is_due or not unless_healed:
            action()

    def _end_with(self, host, remedy):
        """Some end within an election, some within the node timeout, and some outlast a lease."""

        def end():
            self._referee.note(f"REMEDY {host.name}")
            remedy()

        self._later(self._random.uniform(0, self._random.choice(self._outages)), end)

    def _block(self, host, pairs):
        blocked = self._network.blocked
        added = {(sender.name, receiver.name) for sender, receiver in pairs} - blocked
        blocked |= added
        self._end_with(host, lambda: blocked.difference_update(added))

    def _separate(self, host, side, others):
        self._block(host, [pair for a in side for b in others for pair in ((a, b), (b, a))])

    def isolate(self, host):
        self._separate(host, [host], self._hosts)

    def split(self, host):
        side = [other for other in self._hosts if other is host or self._random.random() < 0.4]
        self._separate(host, side, [other for other in self._hosts if other not in side])

    def cut_one_link(self, host):
        self._separate(host, [host], [self._random.choice(self._members())])

    def deafen(self, host):
        self._block(host, [(other, host) for other in self._hosts])

    def mute(self, host):
        self._block(host, [(host, other) for other in self._hosts])

    def delay(self, host):
        self._network.delays[host.name] = self._random.choice((0.05, 0.3, 1.5))
        self._end_with(host, lambda: self._network.delays.pop(host.name, None))

    def slow_disk(self, host):
        host.disk.slowness = self._random.choice((30, 300, 2000))
        self._end_with(host, lambda: setattr(host.disk, "slowness", 1))

    def cut_power(self, host):
        host.lose_power()
        self._end_with(host, host.start_agent)

    def cut_all_power(self, host):
        for each in self._hosts:
            each.lose_power()
            self._later(self._random.uniform(0, 2), each.start_agent)

    def kill_agent(self, host):
        host.kill_agent()
        self._end_with(host, host.start_agent)

    def stop_agent(self, host):
        if host.agent:
            host.agent.shut_down()
            self._end_with(host, lambda: (host.kill_agent(), host.start_agent()))

    def freeze_agent(self, host):
        if agent := host.agent:
            agent.process.freeze()
            self._end_with(host, lambda: agent.process.thaw(timers_first=self._random.random() < 0.5))

    def kill_qemu(self, host, vm_id):
        if qemu := host.qemus.get(vm_id or self._random.choice([*host.qemus] or [""])):
            self._referee.struck(qemu)
            qemu.die()

    def _operate(self, work):
        self._network.timeline.world.create_task(work)

    def join(self, host):
        for spare in self._hosts:
            if self._random.random() < 0.7:
                self._operate(self._operator.join(spare))

    def leave(self, host):
        self._operate(self._operator.leave(host))

    def remove(self, host):
        self._operate(self._operator.remove(host))

    def lose_log(self, host):
        self._operate(self._operator.forget(host, wipe=False))

    def wipe(self, host):
        self._operate(self._operator.forget(host, wipe=True))

    _DURING_A_MOVE = (
        *(isolate, split, deafen, mute, cut_power, kill_agent, stop_agent, freeze_agent),
        *(kill_qemu, kill_qemu, kill_qemu, remove, lose_log),
    )
    _ANY_TIME = (
        *(isolate, split, cut_one_link, deafen, mute, delay, slow_disk, cut_power, cut_all_power),
        *(kill_agent, stop_agent, freeze_agent, kill_qemu, join, leave, remove, lose_log, wipe),
    )
