"""`ign up` in the foreground: shows what the replicas write until all have ended, or stops them."""

import signal
import sys
import threading
import time

from cli.client import Client
from cli.compose.project import Project
from cli.compose.waiting import POLL_INTERVAL, check_can_start, has_ended, replicas_of, services_of
from cli.output import complain, printable
from cli.streams import frames, write_all
from cli.terminal import handling
from swarm.api.services import ScaleRequest, ServiceView
from swarm.api.vms import VmView
from swarm.errors import IgniteError, NotFound

MAX_FOLLOWED = 200
LAST_WORDS_SECONDS = 10
_LONGEST_LINE = 64 << 10


class Attachment:
    """Follows each replica by itself: unlike a service's log, that one ends, so no last line is cut off."""

    def __init__(self, client: Client, project: Project) -> None:
        """Before the deployment, so that it can tell the replicas that had ended already."""
        nodes = project.root["services"].fields
        self._client = client
        self._stack = project.name
        self._names = project.service_names
        self._shown = {project.service_name(name) for name in nodes if nodes[name]["attach"].text != "false"}
        self._width = max(map(len, nodes)) + len(".1")
        self._followers: dict[str, threading.Thread] = {}
        self._reasons: dict[str, str] = {}
        self._writing = threading.Lock()
        self._is_unread = False
        self._is_interrupted = False
        services = services_of(client, project.name).values()
        earlier = [vm for service in services for vm in replicas_of(client, service)]
        self._over = {vm.id for vm in earlier if vm.finished}
        self._running_before = {vm.id for vm in earlier if vm.started}

    def _write(self, stream: int, label: bytes, lines: list[bytes]) -> None:
        with self._writing:
            try:
                write_all(stream, b"".join(label + line + b"\n" for line in lines))
            except BrokenPipeError:
                self._is_unread = True

    def _follow(self, vm: VmView) -> None:
        name = vm.name[len(self._stack) + 1 :]
        label = f"{name:{self._width}} | ".encode()
        unfinished = {1: b"", 2: b""}
        path = f"/vms/{vm.id}/logs?follow=1{'&tail=0' if vm.id in self._running_before else ''}"
        try:
            with self._client.request("GET", path, timeout=None) as response:
                for stream, data in frames(response):
                    *lines, unfinished[stream] = (unfinished[stream] + data).split(b"\n")
                    if len(unfinished[stream]) > _LONGEST_LINE:
                        lines, unfinished[stream] = [*lines, unfinished[stream]], b""
                    self._write(stream, label, lines)
        except NotFound:
            pass
        except IgniteError as error:
            complain(f"warning: the log of {vm.name} is incomplete: {error}")
        for stream, line in unfinished.items():
            self._write(stream, label, [line] if line else [])

    def _is_being_read(self, vm: VmView, *, is_shown: bool) -> bool:
        has_run = vm.started is not None or vm.exit_code is not None
        if has_run and is_shown and vm.id not in self._followers:
            if sum(each.is_alive() for each in self._followers.values()) >= MAX_FOLLOWED:
                return False
            self._followers[vm.id] = threading.Thread(target=self._follow, args=(vm,), daemon=True)
            self._followers[vm.id].start()
        return vm.id in self._followers and self._followers[vm.id].is_alive() and vm.state != "lost"

    def _look_at(self, service: ServiceView) -> bool:
        """Returns whether all its replicas have ended, and all that they wrote has been shown."""
        vms = [vm for vm in replicas_of(self._client, service) if vm.id not in self._over]
        for vm in vms:
            if self._is_being_read(vm, is_shown=service.name in self._shown):
                continue
            if vm.finished:
                self._over.add(vm.id)
                self._followers.pop(vm.id, None)
                has_code = vm.exit_code is not None
                self._say(vm, f"exited with code {vm.exit_code}" if has_code else f"{vm.state}: {vm.reason}")
            elif vm.state == "pending" and vm.reason and self._reasons.get(vm.name) != vm.reason:
                self._reasons[vm.name] = vm.reason
                self._say(vm, f"is pending: {vm.reason}")
        return all(vm.id in self._over for vm in vms)

    def _say(self, vm: VmView, text: str) -> None:
        with self._writing:
            print(printable(f"{vm.name} {text}"), file=sys.stderr, flush=True)

    def _services(self) -> dict[str, ServiceView]:
        present = services_of(self._client, self._stack)
        return {name: present[name] for name in self._names if name in present}

    def _have_all_ended(self) -> bool:
        services = self._services()
        quiet = {name: service for name, service in services.items() if self._look_at(service)}
        for service in services.values():
            check_can_start(service, quiet)  # not before the one that failed has had its say
        return len(quiet) == len(services) and all(map(has_ended, services.values()))

    def _stop(self) -> None:
        """In the reverse of the order of starting. A global service has no number of replicas to lower."""
        for service in reversed(self._services().values()):
            if service.mode == "global":
                self._client.send("DELETE", f"/services/{service.id}")
                continue
            self._client.send("POST", f"/services/{service.id}/scale", ScaleRequest(replicas=0))
            patience = service.drain_period + service.stop_grace_period + LAST_WORDS_SECONDS
            deadline = time.monotonic() + patience
            while not self._look_at(service) and time.monotonic() < deadline:
                time.sleep(POLL_INTERVAL)
        deadline = time.monotonic() + LAST_WORDS_SECONDS
        for follower in self._followers.values():
            follower.join(deadline - time.monotonic())

    def _interrupt(self, _number: int, _frame: object) -> None:
        self._is_interrupted = True

    def stay(self) -> int:
        with handling((signal.SIGINT, signal.SIGTERM), self._interrupt):
            while not self._is_interrupted:
                if self._is_unread:
                    raise BrokenPipeError
                try:
                    if self._have_all_ended():
                        return 0
                except NotFound:
                    pass  # a service has just been removed
                time.sleep(POLL_INTERVAL)
        print("Stopping. Another Ctrl-C leaves the rest running.", file=sys.stderr, flush=True)
        self._stop()
        return 128 + signal.SIGINT
