"""The join token, and the handshake between real ends of a socket pair."""

import asyncio
import socket

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from nacl.public import Box, PrivateKey, PublicKey
from nacl.signing import SigningKey

from swarm.commands.cluster import InitSwarm, RotateToken
from swarm.errors import Conflict, IgniteError, InvalidInput, Unavailable
from swarm.frames import BrokenStream
from swarm.join import handshake
from swarm.join.handshake import (
    MEMBER_FRAMING,
    NEWCOMER_FRAMING,
    Application,
    Hello,
    Proof,
    Sealed,
    admit,
    apply_to_join,
    hear_application,
)
from swarm.join.token import Token
from swarm.link import Link
from swarm.store import Store
from tests.unit.swarm.world import facts, found

SEED, SECRET = b"s" * 32, b"the very secret!"
APPLICATION = Application("2" * 32, facts("newcomer"))


@given(st.binary(min_size=20, max_size=20), st.binary(min_size=16, max_size=16), st.integers(0, 81))
def test_a_token_survives_copying_but_not_being_cut_short(fingerprint, secret, length):
    token = Token(fingerprint, secret)
    assert Token.parse(token.text()) == Token.parse(f"\ufeff{token.text()} \r\n") == token
    with pytest.raises(InvalidInput, match="not a join token"):
        Token.parse(token.text()[:length])


@given(st.text() | st.text().map("IGNITE-1-".__add__))
def test_other_text_is_no_token(text):
    with pytest.raises(InvalidInput):
        Token.parse(text)


@pytest.fixture
async def store(tmp_path):
    store = Store()
    await store.open("n1", tmp_path, bootstrap=True)
    await store.write(found())
    await store.write(
        InitSwarm(node_id="n1", facts=facts("n1"), underlay_mtu=1500, signing_seed=SEED, join_secret=SECRET)
    )
    yield store
    await store.close()


@pytest.fixture
def token(store):
    return Token.of(store.state.cluster)


class RecordingLink(Link):
    sent = b""

    async def send(self, message):
        self.sent += self._framing.encode(message)
        await super().send(message)


async def converse(newcomer, member):
    """Returns what each side ended with, and all that each sent. Only an IgniteError counts as an end."""

    async def run(side, link):
        with link:
            try:
                return await side(link)
            except IgniteError as error:
                return error

    near, far = socket.socketpair()
    links = (
        await RecordingLink.over(NEWCOMER_FRAMING, near, "n1"),
        await RecordingLink.over(MEMBER_FRAMING, far, "it"),
    )
    return *await asyncio.gather(run(newcomer, links[0]), run(member, links[1])), links[0].sent, links[1].sent


async def accept_terms(terms):
    assert terms.subnets == ("10.212.0.0/16", "10.213.0.0/16")


def applying(token, application=APPLICATION, check_terms=accept_terms):
    return lambda link: apply_to_join(link, token, application, check_terms)


def hearing(store):
    return lambda link: hear_application(link, store)


async def refusal(store, newcomer):
    """What the newcomer is told. The log must stay as it was."""
    nodes = dict(store.state.nodes)
    told, heard, _, _ = await converse(newcomer, hearing(store))
    assert isinstance(heard, IgniteError)
    assert store.state.nodes == nodes
    return told


async def sends_raw(store, data):
    near, far = socket.socketpair()
    with near, await Link.over(MEMBER_FRAMING, far, "it") as link, pytest.raises(BrokenStream) as caught:
        near.sendall(data)
        near.shutdown(socket.SHUT_WR)
        await hear_application(link, store)
    return str(caught.value)


async def test_a_newcomer_is_admitted_and_nothing_secret_crosses_in_the_clear(store, token):
    welcome, application, *wire = await converse(applying(token), hearing(store))
    assert application == APPLICATION
    assert welcome.roster.members[application.node_id].facts == store.state.nodes[application.node_id].facts
    for private in (SECRET, SECRET.hex().encode(), SEED, b"newcomer", b"10.212."):
        assert private not in b"".join(wire)


async def test_of_two_attempts_by_one_machine_that_overlap_the_first_in_the_log_stands(store):
    other = replace(APPLICATION, node_id="e" * 32)
    first, second = await asyncio.gather(
        admit(store, APPLICATION), admit(store, other), return_exceptions=True
    )
    assert first is None
    assert "try again" in str(second)
    assert APPLICATION.node_id in store.state.nodes
    await admit(store, other)
    assert store.state.nodes.keys() == {"n1", other.node_id}


async def test_a_wrong_or_rotated_secret_is_refused(store, token):
    assert "the token is wrong" in str(await refusal(store, applying(token._replace(secret=bytes(16)))))
    await store.write(RotateToken(join_secret=b"n" * 16))
    assert "the token is wrong" in str(await refusal(store, applying(token)))


async def test_another_swarm_is_not_sent_the_secret(store):
    other = Token.of(replace(store.state.cluster, signing_seed=b"o" * 32))
    told, _, sent, _ = await converse(applying(other), hearing(store))
    assert "the token is for another swarm" in str(told)
    assert b"Sealed" not in sent


@pytest.mark.parametrize("trick", ["own signature", "no signature", "recorded proof"])
async def test_an_impostor_who_knows_the_swarms_public_key_is_not_sent_the_secret(store, token, trick):
    reader = asyncio.StreamReader()
    reader.feed_data((await converse(applying(token), hearing(store)))[3])
    recorded = await NEWCOMER_FRAMING.read(reader)

    async def impostor(link):
        hello, key = await link.expect(Hello), bytes(PrivateKey.generate().public_key)
        signature = SigningKey.generate().sign(b"ignite join 1" + hello.key + key).signature
        forged = Proof(key, recorded.cluster_key, signature if trick == "own signature" else b"")
        await link.send(recorded if trick == "recorded proof" else forged)
        await link.receive()

    told, _, sent, _ = await converse(applying(token), impostor)
    assert "only pretends to be that swarm" in str(told)
    assert b"Sealed" not in sent


async def test_a_replayed_conversation_gets_nowhere(store, token):
    sent = (await converse(applying(token), hearing(store)))[2]
    version = store.state.version
    assert "could not be decrypted" in await sends_raw(store, sent)
    assert store.state.version == version


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "closed"),
        (b"GET / HTTP/1.1\r\n\r\n", "speaks join version 71"),
        (b"\x01\xff\xff\xff\xff", "exceeds 4096"),
        (b"\x01\x00\x00\x00\x01\xc1", "malformed join frame"),
        (MEMBER_FRAMING.encode(Sealed(b"")), "sent Sealed in place of Hello"),
        (MEMBER_FRAMING.encode(Hello(b"short")), "key is malformed"),
        (MEMBER_FRAMING.encode(Hello(bytes(32))), "key is malformed"),
        (MEMBER_FRAMING.encode(Hello(b"k" * 32)) + MEMBER_FRAMING.encode(Sealed(b"")), "not be decrypted"),
    ],
)
async def test_garbage_ends_the_conversation(store, data, message):
    assert message in await sends_raw(store, data)


@pytest.mark.parametrize(
    "content", [b"", b"\x81\xa1x" + b"\x91" * 3900, msgspec.msgpack.encode(APPLICATION)], ids=len
)
async def test_garbage_that_is_properly_sealed_ends_it_too(store, content):
    async def stranger(link):
        key = PrivateKey.generate()
        await link.send(Hello(bytes(key.public_key)))
        box = Box(key, PublicKey((await link.expect(Proof)).key))
        await link.send(Sealed(bytes(box.encrypt(content))))
        await link.receive()

    assert isinstance(await refusal(store, stranger), BrokenStream)


async def test_a_silent_stranger_is_given_up_on(store, monkeypatch):
    monkeypatch.setattr(handshake, "STEP_TIMEOUT", 0.01)
    assert "closed" in str(await refusal(store, lambda link: link.receive()))


async def test_only_a_holder_of_the_secret_is_told_which_nodes_are_missing(store, token, monkeypatch):
    async def without_quorum():
        raise Unavailable("no quorum: this node cannot reach vault-7")

    monkeypatch.setattr(store, "refresh", without_quorum)
    assert "vault-7" in str(await refusal(store, applying(token)))
    told = await refusal(store, applying(token._replace(secret=bytes(16))))
    assert isinstance(told, Unavailable)
    assert "vault-7" not in str(told)


@pytest.mark.parametrize(
    ("application", "message"),
    [
        (replace(APPLICATION, facts=facts("N1")), "already has a node named n1"),
        (replace(APPLICATION, facts=facts("a b")), "invalid node name"),
        (replace(APPLICATION, facts=facts("n2", address="::1")), "not an IPv4 address"),
        (replace(APPLICATION, facts=facts("n2", public_key="key")), "key is malformed"),
        (replace(APPLICATION, facts=facts("n2", memory_mib=-1)), "the node's memory"),
        (replace(APPLICATION, node_id=""), "id is malformed"),
    ],
)
async def test_a_bad_application_is_refused_with_the_reason(store, token, application, message):
    assert message in str(await refusal(store, applying(token, application)))


async def test_a_newcomer_that_cannot_meet_the_terms_leaves_no_trace(store, token):
    async def decline(terms):
        raise Conflict("the subnet is in use here")

    assert "in use here" in str(await refusal(store, applying(token, check_terms=decline)))
