"""This node's access to the key to the secrets, and its part in handing that key to other nodes."""

import asyncio
import logging

from agent.identity import IdentityFile
from swarm.commands.files import ShareKey
from swarm.errors import Conflict, IgniteError, InvalidInput
from swarm.lookup import file_named
from swarm.sealing import SecretsKey, sealing_key
from swarm.store import Store

INTERVAL = 5
COPY_TIMEOUT = 5  # for another node to seal a copy for one that has just joined
log = logging.getLogger(__name__)


class Vault:
    def __init__(self, store: Store, identity: IdentityFile) -> None:
        self._store = store
        self._identity = identity

    def _own_key(self) -> SecretsKey | None:
        keyring, private_key = self._store.state.keyring, self._identity.current.private_key
        copy = keyring.copies.get(sealing_key(private_key)) if keyring else None
        return SecretsKey.unseal(copy, private_key) if copy else None

    async def key(self) -> SecretsKey:
        """Makes one if the swarm has none, or has no secret that needs the one that it has lost."""
        store = self._store
        if store.state.keyring:
            await store.until_or_timeout(self._own_key, COPY_TIMEOUT)
        if key := self._own_key():
            return key
        if store.state.secrets:
            raise Conflict(
                f"node {store.state.node_name(store.node_id)} lacks the key to the secrets; "
                "start a node that has it, or give it to `ign swarm unlock`"
            )
        key, keyring = SecretsKey(), store.state.keyring
        try:
            await self._share(key, keyring.fingerprint if keyring else b"")
        except Conflict:
            if made_meanwhile := self._own_key():
                return made_meanwhile
            raise
        return key

    async def open_secret(self, name: str) -> bytes:
        key = await self.key()
        return key.decrypt(name, file_named(self._store.state, "secret", name).content)

    async def unlock(self, text: str) -> None:
        key = SecretsKey.parse(text)
        await self._store.refresh()
        keyring = self._store.state.keyring
        if keyring is None or keyring.fingerprint != key.fingerprint:
            raise InvalidInput("that is the unlock key of another swarm; use the one saved with this backup")
        await self._share(key)

    def _sealing_keys(self) -> set[str]:
        nodes = self._store.state.nodes.values()
        return {node.facts.sealing_key for node in nodes if node.standing == "member"} - {""}

    def _lacking(self) -> set[str]:
        keyring = self._store.state.keyring
        return self._sealing_keys().difference(keyring.copies if keyring else ())

    async def _share(self, key: SecretsKey, replaces: bytes = b"") -> None:
        recipients = self._sealing_keys() if replaces else self._lacking()
        copies = await asyncio.to_thread(lambda: {each: key.seal_for(each) for each in recipients})
        await self._store.write(ShareKey(fingerprint=key.fingerprint, copies=copies, replaces=replaces))

    def _is_my_turn(self) -> bool:
        """One holder is enough."""
        state = self._store.state
        if state.keyring is None or not self._lacking():
            return False
        ready = (node for node in state.nodes.values() if node.state == "ready")
        holders = (node.id for node in ready if node.facts.sealing_key in state.keyring.copies)
        return min(holders, default=None) == self._store.node_id

    async def run(self) -> None:
        async for _ in self._store.changes(INTERVAL, hurried=False):
            if self._store.is_synced and self._is_my_turn() and (key := self._own_key()):
                try:
                    await self._share(key)
                except IgniteError as error:
                    log.warning("cannot hand the key to the secrets on: %s", error)
                    await asyncio.sleep(1)
