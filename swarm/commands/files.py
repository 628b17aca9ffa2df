"""Secrets, the key to them, and configs."""

from swarm.commands.base import Command
from swarm.errors import Conflict
from swarm.lookup import find_file
from swarm.records import FileKind, Keyring, StoredFile
from swarm.specs import FileGrant, VmSpec
from swarm.state import State

# Every node holds them all in memory.
MAX_FILES = 10_000
MAX_TOTAL_BYTES = 64 << 20


def grants_of(spec: VmSpec, kind: FileKind) -> tuple[FileGrant, ...]:
    return spec.secrets if kind == "secret" else spec.configs


def file_users(state: State, kind: FileKind) -> dict[str, set[str]]:
    """By a file's name, those of the services and VMs that need it."""
    needs: list[tuple[str, VmSpec]] = [(service.name, service.spec) for service in state.services.values()]
    for vm in state.vms.values():
        if not (vm.replica and vm.has_ended):
            needs.append((vm.replica.service_name if vm.replica else vm.name, vm.spec))
    users: dict[str, set[str]] = {}
    for name, spec in needs:
        for grant in grants_of(spec, kind):
            users.setdefault(grant.source, set()).add(name)
    return users


class CreateFile(Command, frozen=True, kw_only=True):
    kind: FileKind
    file_id: str
    name: str
    content: bytes
    labels: dict[str, str] = {}
    fingerprint: bytes = b""  # of the key that a secret was encrypted with

    def apply(self, state: State, now: float) -> None:
        kind, files = self.kind, state.files(self.kind)
        if self.name in files:
            raise Conflict(f"{kind} {self.name} exists, and cannot change; choose another name, or remove it")
        if kind == "secret" and (state.keyring is None or state.keyring.fingerprint != self.fingerprint):
            raise Conflict("the key to the secrets has just changed; try again")
        total = sum(len(file.content) for file in files.values()) + len(self.content)
        if len(files) >= MAX_FILES or total > MAX_TOTAL_BYTES:
            raise Conflict(
                f"a swarm holds {MAX_FILES} {kind}s of {MAX_TOTAL_BYTES >> 20} MiB in all; remove unused ones"
            )
        files[self.name] = StoredFile(
            id=self.file_id, name=self.name, created=now, content=self.content, labels=self.labels
        )


class RemoveFile(Command, frozen=True, kw_only=True):
    kind: FileKind
    file: str  # as the user typed it

    def apply(self, state: State, now: float) -> None:
        name = find_file(state, self.kind, self.file).name
        if users := sorted(file_users(state, self.kind).get(name, ())):
            raise Conflict(
                f"{self.kind} {name} is in use by {', '.join(users[:5])}; update or remove them first"
            )
        del state.files(self.kind)[name]


class ShareKey(Command, frozen=True, kw_only=True):
    """Adds copies of the key. Another key is taken only in place of `replaces`, and only without secrets."""

    fingerprint: bytes
    copies: dict[str, bytes]
    replaces: bytes = b""

    def apply(self, state: State, now: float) -> None:
        old = state.keyring or Keyring(fingerprint=b"", copies={})
        is_same = old.fingerprint == self.fingerprint
        if not is_same and (state.secrets or old.fingerprint != self.replaces):
            raise Conflict("the key to the secrets has just changed; try again")
        copies = {**old.copies, **self.copies} if is_same else self.copies
        present = {node.facts.sealing_key for node in state.nodes.values()}
        state.keyring = Keyring(
            fingerprint=self.fingerprint, copies={key: copy for key, copy in copies.items() if key in present}
        )
