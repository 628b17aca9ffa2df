"""The encryption of secrets.

One key encrypts them all. The log and backups hold it only sealed to each node's own key, which never leaves
that node, so neither gives a secret away.
"""

import base64
import contextlib
import hashlib
import os
import re

from blake3 import blake3
from nacl.exceptions import CryptoError
from nacl.public import PrivateKey, PublicKey, SealedBox
from nacl.secret import Aead

from swarm.errors import HostError, InvalidInput

_FORMAT = b"\x01"
_UNLOCK_KEY = re.compile(r"IGNITEKEY-1-([0-9a-f]{64})", re.IGNORECASE)


def _derive(purpose: bytes, key: bytes) -> bytes:
    return hashlib.blake2b(key=key, person=purpose, digest_size=32).digest()


def _node_key(wireguard_key: str) -> PrivateKey:
    """Derived, so that WireGuard's own key serves one protocol only."""
    return PrivateKey(_derive(b"ignite sealing", base64.b64decode(wireguard_key)))


def sealing_key(wireguard_key: str) -> str:
    return base64.b64encode(bytes(_node_key(wireguard_key).public_key)).decode()


class SecretsKey:
    def __init__(self, key: bytes | None = None) -> None:
        self._key = key or os.urandom(Aead.KEY_SIZE)
        self.fingerprint = _derive(b"ignite key id", self._key)[:16]

    @classmethod
    def unseal(cls, copy: bytes, wireguard_key: str) -> "SecretsKey | None":
        with contextlib.suppress(CryptoError):
            if copy[:1] == _FORMAT:
                return cls(SealedBox(_node_key(wireguard_key)).decrypt(copy[1:]))
        return None

    def seal_for(self, node_sealing_key: str) -> bytes:
        return _FORMAT + SealedBox(PublicKey(base64.b64decode(node_sealing_key))).encrypt(self._key)

    @classmethod
    def parse(cls, text: str) -> "SecretsKey":
        match = _UNLOCK_KEY.fullmatch(text.strip())
        if match is None:
            raise InvalidInput(
                "that is not an unlock key; `ign swarm unlock-key` printed it, as IGNITEKEY-1-..."
            )
        return cls(bytes.fromhex(match[1]))

    def text(self) -> str:
        return f"IGNITEKEY-1-{self._key.hex()}"

    def seal_repeatably(self, content: bytes) -> bytes:
        """Equal contents give equal results, so they can be stored once. The nonce is their keyed hash."""
        nonce = blake3(content, key=_derive(b"ignite nonce", self._key)).digest(Aead.NONCE_SIZE)
        return bytes(Aead(self._key).encrypt(content, nonce=nonce))

    def open_sealed(self, content: bytes) -> bytes:
        try:
            return Aead(self._key).decrypt(content)
        except (CryptoError, ValueError):
            raise InvalidInput("that is not the key to this snapshot; use the one exported with it") from None

    def encrypt(self, name: str, secret: bytes) -> bytes:
        return _FORMAT + bytes(Aead(self._key).encrypt(secret, name.encode()))

    def decrypt(self, name: str, content: bytes) -> bytes:
        with contextlib.suppress(CryptoError):
            if content[:1] == _FORMAT:
                return Aead(self._key).decrypt(content[1:], name.encode())
        raise HostError(f"secret {name} cannot be decrypted; remove it, and create it again")
