"""The conversation on the join port.

    newcomer                              member
    Hello: a fresh key           -->
                                 <--      Proof: a fresh key; both signed by the cluster's key
    Sealed: the secret           -->      (only if the cluster's key matches the token)
                                 <--      Sealed: Terms, or a refusal
    Sealed: Application          -->      (only if this machine can meet the terms)
                                 <--      Sealed: Welcome, or a refusal

The secret goes only to a holder of the cluster's key. The member's fresh key makes a replay useless.
"""

import hmac
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import msgspec
from nacl.exceptions import CryptoError
from nacl.public import Box, PrivateKey, PublicKey
from nacl.signing import SigningKey, VerifyKey

from swarm.commands.nodes import AddNode, predecessor_of
from swarm.errors import Conflict, IgniteError, InvalidInput, Unavailable
from swarm.frames import BrokenStream, Framing
from swarm.join.token import Token, fingerprint
from swarm.levels import cluster_level
from swarm.link import Failure, Link
from swarm.records import NodeFacts
from swarm.roster import Roster
from swarm.store import Store
from swarm.validation import check_facts, check_node_id

STEP_TIMEOUT = 5
ADMISSION_TIMEOUT = 20
_CONTEXT = b"ignite join 1"


class Hello(msgspec.Struct, frozen=True, tag=True):
    key: bytes


class Proof(msgspec.Struct, frozen=True, tag=True):
    key: bytes
    cluster_key: bytes
    signature: bytes


class Sealed(msgspec.Struct, frozen=True, tag=True):
    box: bytes


class _Secret(msgspec.Struct, frozen=True, tag=True):
    secret: bytes


class Terms(msgspec.Struct, frozen=True, tag=True):
    subnets: tuple[str, ...]  # which must not be in use on the newcomer


class Application(msgspec.Struct, frozen=True, tag=True):
    node_id: str
    facts: NodeFacts


class Welcome(msgspec.Struct, frozen=True, tag=True):
    roster: Roster


# A stranger can make a member hold only a few KiB; a roster of thousands of nodes needs more.
MEMBER_FRAMING: Framing[Any] = Framing("join", Hello | Sealed, version=1, max_size=4096)
NEWCOMER_FRAMING: Framing[Any] = Framing("join", Proof | Sealed, version=1, max_size=16 << 20)

M = TypeVar("M")


class _SealedLink:
    def __init__(self, link: Link, own_key: PrivateKey, other_key: bytes) -> None:
        self._link = link
        try:
            self._box = Box(own_key, PublicKey(other_key))
        except CryptoError:
            raise BrokenStream("the other side's key is malformed") from None

    async def send(self, content: msgspec.Struct) -> None:
        await self._link.send(Sealed(bytes(self._box.encrypt(msgspec.msgpack.encode(content)))))

    async def expect(self, kind: type[M], timeout: float = STEP_TIMEOUT) -> M:
        sealed = await self._link.expect(Sealed, timeout)
        try:
            content: M | Failure = msgspec.msgpack.decode(self._box.decrypt(sealed.box), type=kind | Failure)
        except (CryptoError, msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            raise BrokenStream("a message on the join port could not be decrypted") from None
        if isinstance(content, Failure):
            raise content.error()
        return content


async def apply_to_join(
    link: Link, token: Token, application: Application, check_terms: Callable[[Terms], Awaitable[None]]
) -> Welcome:
    key = PrivateKey.generate()
    await link.send(Hello(bytes(key.public_key)))
    proof = await link.expect(Proof, STEP_TIMEOUT)
    if fingerprint(proof.cluster_key) != token.fingerprint:
        raise InvalidInput(
            "the token is for another swarm; `ign swarm join-token` on a member prints its token"
        )
    try:
        VerifyKey(proof.cluster_key).verify(_CONTEXT + bytes(key.public_key) + proof.key, proof.signature)
    except CryptoError:
        raise InvalidInput("the other side only pretends to be that swarm; check the address") from None
    sealed = _SealedLink(link, key, proof.key)
    await sealed.send(_Secret(token.secret))
    await check_terms(await sealed.expect(Terms))
    await sealed.send(application)
    return await sealed.expect(Welcome, ADMISSION_TIMEOUT)


async def _check_secret(store: Store, secret: bytes) -> None:
    try:
        await store.refresh()  # the token may just have been rotated
    except Unavailable:
        if hmac.compare_digest(secret, store.state.cluster.join_secret):
            raise
        # The error names nodes and paths, which are not for strangers.
        raise Unavailable("that member cannot check the token now; see `ign doctor` on it") from None
    if not hmac.compare_digest(secret, store.state.cluster.join_secret):
        raise InvalidInput("the token is wrong; `ign swarm join-token` on a member prints the current one")


async def admit(store: Store, application: Application) -> None:
    level, before = cluster_level(store.state), predecessor_of(store.state, application.facts)
    if application.facts.level < level:
        raise Conflict("this node runs an older release than the swarm; upgrade it, and join again")
    in_place_of = None if level < 2 else before.id if before else ""
    await store.write(AddNode(node_id=application.node_id, facts=application.facts, in_place_of=in_place_of))


async def hear_application(link: Link, store: Store) -> Application:
    """Returns once the applicant is in the log."""
    hello = await link.expect(Hello, STEP_TIMEOUT)
    key, signer = PrivateKey.generate(), SigningKey(store.state.cluster.signing_seed)
    sealed = _SealedLink(link, key, hello.key)
    signature = signer.sign(_CONTEXT + hello.key + bytes(key.public_key)).signature
    await link.send(Proof(bytes(key.public_key), bytes(signer.verify_key), signature))
    secret = (await sealed.expect(_Secret)).secret
    try:
        await _check_secret(store, secret)
        state = store.state
        await sealed.send(
            Terms((state.cluster.node_subnet, *(net.subnet for net in state.networks.values())))
        )
        application = await sealed.expect(Application)
        check_node_id(application.node_id)
        check_facts(application.facts)
        await admit(store, application)
    except IgniteError as error:
        await sealed.send(Failure.of(error))
        raise
    await sealed.send(Welcome(Roster.of(store.state)))
    return application
