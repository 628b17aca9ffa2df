import pytest
from hypothesis import given
from hypothesis import strategies as st

from swarm.commands import files
from swarm.commands.files import CreateFile, RemoveFile, ShareKey
from swarm.commands.vms import RemoveVm
from swarm.errors import HostError, InvalidInput
from swarm.sealing import SecretsKey, sealing_key
from swarm.specs import FileGrant
from tests.unit.swarm.world import World, key


def secret(name, fingerprint=b"1", content=b"x"):
    return CreateFile(
        kind="secret", file_id=f"id-{name}", name=name, content=content, fingerprint=fingerprint
    )


def test_only_the_node_that_a_copy_is_sealed_for_opens_it():
    original = SecretsKey()
    copy = original.seal_for(sealing_key(key("n1")))
    assert SecretsKey.unseal(copy, key("n1")).text() == original.text()
    assert SecretsKey.unseal(copy, key("n2")) is None


@given(st.binary(min_size=8), st.integers(0))
def test_a_secret_opens_only_unchanged_under_its_own_name_and_key(plain, position):
    own = SecretsKey()
    content = own.encrypt("a", plain)
    assert plain not in content
    assert SecretsKey.parse(f" {own.text()}\r\n").decrypt("a", content) == plain
    damaged = bytearray(content)
    damaged[position % len(content)] ^= 1
    for opener, name, text in ((own, "b", content), (SecretsKey(), "a", content), (own, "a", bytes(damaged))):
        with pytest.raises(HostError):
            opener.decrypt(name, text)


@given(st.text() | st.text("0a", max_size=63).map("IGNITEKEY-1-".__add__))
def test_what_is_not_an_unlock_key_is_refused_without_being_repeated(text):
    with pytest.raises(InvalidInput, match=r"^that is not an unlock key; [^0]*$"):
        SecretsKey.parse(text)


def test_the_key_cannot_change_under_a_secret():
    world = World()
    world.do(ShareKey(fingerprint=b"1", copies={key("sealing n1"): b"a", "of a node that has left": b"b"}))
    world.refuses(ShareKey(fingerprint=b"2", copies={}), "just changed")
    world.refuses(secret("a", b"2"), "just changed")
    world.do(secret("a"), ShareKey(fingerprint=b"1", copies={key("sealing n2"): b"c"}))
    assert list(world.state.keyring.copies.values()) == [b"a", b"c"]
    world.refuses(ShareKey(fingerprint=b"2", copies={}, replaces=b"1"), "just changed")
    world.do(RemoveFile(kind="secret", file="a"), ShareKey(fingerprint=b"2", copies={}, replaces=b"1"))


def test_a_secret_never_changes_and_stays_while_anything_needs_it(monkeypatch):
    world = World()
    world.do(ShareKey(fingerprint=b"1", copies={}), secret("a"))
    world.refuses(secret("a"), "exists, and cannot change")
    world.run("pet", "n1", secrets=(FileGrant(source="a"),))
    world.report("pet", "exited")
    world.refuses(RemoveFile(kind="secret", file="a"), "in use by pet")
    monkeypatch.setattr(files, "MAX_TOTAL_BYTES", 2)
    world.refuses(secret("b", content=b"xx"), "remove unused ones")
    world.do(RemoveVm(vm_id="pet"), RemoveFile(kind="secret", file="id"))
    assert not world.state.secrets
