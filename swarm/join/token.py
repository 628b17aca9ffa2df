"""The join token: `IGNITE-1-<fingerprint of the cluster's key>-<secret>`."""

import functools
import hashlib
import re
from typing import NamedTuple

from nacl.signing import SigningKey

from swarm.errors import InvalidInput
from swarm.records import Cluster

SECRET_BYTES = 16
_FORM = re.compile(r"IGNITE-1-([0-9a-f]{40})-([0-9a-f]{32})")


def fingerprint(verify_key: bytes) -> bytes:
    return hashlib.sha256(verify_key).digest()[:20]


@functools.lru_cache(maxsize=2)
def _fingerprint_of_seed(seed: bytes) -> bytes:
    return fingerprint(bytes(SigningKey(seed).verify_key))


class Token(NamedTuple):
    fingerprint: bytes
    secret: bytes

    @classmethod
    def of(cls, cluster: Cluster) -> "Token":
        return cls(_fingerprint_of_seed(cluster.signing_seed), cluster.join_secret)

    @classmethod
    def parse(cls, text: str) -> "Token":
        match = _FORM.fullmatch(text.strip().lstrip("\ufeff"))
        if match is None:
            raise InvalidInput("that is not a join token; `ign swarm join-token` on a member prints one")
        return cls(bytes.fromhex(match[1]), bytes.fromhex(match[2]))

    def text(self) -> str:
        return f"IGNITE-1-{self.fingerprint.hex()}-{self.secret.hex()}"
