"""Files from every earlier release must open. If a test here fails, mend the code and not the fixture."""

import asyncio
import gzip
import json
import shutil
import typing

import msgspec
import pytest

from agent.backup import read_backup
from agent.identity import IdentityFile
from agent.images.store import BlobStore
from agent.vms.log import VmLog, decode
from agent.vms.resources import read_intents
from swarm.commands import AnyCommand
from swarm.join.token import Token
from swarm.lookup import find_image
from swarm.machine import ClusterMachine, Entry
from swarm.records import MoveFigures, MoveLimits
from swarm.sealing import SecretsKey, sealing_key
from swarm.store import Store
from tests.unit.formats.generate import SETS, replay, write_set


@pytest.fixture(scope="module")
def present(tmp_path_factory):
    directory = tmp_path_factory.mktemp("formats") / "present"
    write_set(directory)
    return directory


@pytest.fixture(params=[*sorted(path.name for path in SETS.iterdir()), "present"])
def files(request, present, tmp_path):
    """A copy, since opening some of the files changes them."""
    return shutil.copytree(present if request.param == "present" else SETS / request.param, tmp_path / "set")


def entries(files):
    return [bytes.fromhex(line) for line in (files / "entries.hex").read_text().split()]


def plain(record):
    return msgspec.msgpack.decode(msgspec.msgpack.encode(record))


def assert_kept(stored, read, path="$"):
    """A later release may add fields, but every stored one is still there with its value."""
    if isinstance(stored, dict):
        for name, value in stored.items():
            assert name in read, f"{path}.{name} is lost"
            assert_kept(value, read[name], f"{path}.{name}")
    elif isinstance(stored, list):
        for index, pair in enumerate(zip(stored, read, strict=True)):
            assert_kept(*pair, f"{path}[{index}]")
    else:
        assert stored == read, path


def check_state(state, files):
    stored = msgspec.msgpack.decode((files / "snapshot").read_bytes()[1:])["tables"]
    assert_kept(stored, plain(state.tables()))
    assert all(getattr(state, table).keys() == stored[table].keys() for table in ("nodes", "vms", "services"))
    assert Token.of(state.cluster).text() == f"IGNITE-1-fb199ef924705393f02702b1749039b412be777f-{'6a' * 16}"
    db, job, singleton = (state.vms[vm_id] for vm_id in ("db", "job", "lock.1"))
    assert (db.node_id, db.epoch, db.attachments[0].address) == ("n1", 2, "10.213.0.2")
    assert (db.move.stage, db.move.limits) == (
        "committed",
        MoveLimits(max_downtime_ms=50, bandwidth=1 << 20, timeout=60),
    )
    assert (job.state, job.exit_code, job.spec.command) == ("exited", 143, ("serve", "café"))
    assert (singleton.state, singleton.is_singleton, singleton.replica.failures) == ("lost", True, 2)
    assert state.past_moves["done"].figures == MoveFigures(
        rounds=3, bytes=1 << 33, total_ms=900.5, downtime_ms=25.5
    )
    assert (state.port_owners[5432, "tcp"], state.port_owners[8080, "tcp"]) == ("db", "lock")


def test_every_command_has_a_stored_entry():
    stored = {
        msgspec.msgpack.decode(entry[1:])["command"]["type"]
        for path in SETS.iterdir()
        for entry in entries(path)
    }
    assert stored == {command.__name__ for command in typing.get_args(AnyCommand)}, "see generate.py"


def test_log_entries_keep_their_values_and_their_effect(files):
    for entry in entries(files):
        assert_kept(msgspec.msgpack.decode(entry[1:]), plain(msgspec.msgpack.decode(entry[1:], type=Entry)))
    check_state(replay(entries(files)).state, files)


def test_a_snapshot_holds_the_state_and_the_requests_that_are_done(files):
    machine = ClusterMachine()
    machine.restore((files / "snapshot").read_bytes())
    for entry in entries(files):
        assert machine.apply(entry) == b""
    check_state(machine.state, files)


async def test_a_node_starts_from_its_raft_log(files):
    (files / "raft").mkdir()
    (files / "raft/log").write_bytes(gzip.decompress((files / "raft-log.gz").read_bytes()))
    store = Store()
    await store.open("n1", files / "raft", bootstrap=False)
    try:
        await store.refresh(timeout=60)
        assert store.raft.status.voters == {"n1"}
        check_state(store.state, files)
    finally:
        await store.close()


async def test_a_backup_is_restored(files):
    reader, store = asyncio.StreamReader(), BlobStore(files / "blobs")
    reader.feed_data((files / "backup").read_bytes())
    reader.feed_eof()
    state = await read_backup(reader.readexactly, store)
    check_state(state, files)
    rootfs = find_image(state, "app").image.rootfs
    assert store.path(rootfs.digest).read_bytes() == b"rootfs of app"


def assert_json_kept(path, record):
    assert_kept(json.loads(path.read_bytes())["content"], json.loads(msgspec.json.encode(record)))


def test_a_node_knows_itself_and_its_peers(files):
    node = IdentityFile(files / "node.json").current
    assert_json_kept(files / "node.json", node)
    assert (node.node_id, node.tag, node.roster.underlay_mtu) == ("n1", "0123abcd", 9000)
    assert node.roster.tunnel_addresses()["n2"] == "10.212.0.2"


def test_a_vms_directory_is_recognised(files):
    (intent,), unknown = read_intents(files.parent)
    assert_json_kept(files / "vm.json", intent)
    assert (intent.vm_id, intent.epoch, intent.nics, unknown) == ("db", 2, ((1, "10.213.0.2"),), set())
    assert (intent.spec.disk_mib, intent.image.stop_signal, intent.platform.host_cpu) == (
        64,
        "SIGQUIT",
        "Milan",
    )


async def test_a_vms_log_keeps_its_records_and_cursors(files):
    log = VmLog(files)
    await log.recover()
    cursor, content = await log.read(0)
    assert (cursor, log.end, log.guest_offset, log.exit_code) == (4096, 4202, 300, 3)
    assert decode(content) == [
        (4, 10**18, 0, b""),
        (1, 10**18 + 1, 100, b"out\n"),
        (2, 10**18 + 2, 200, b"\xff"),
        (3, 10**18 + 3, 300, b"3"),
    ]


def test_a_stored_secret_opens_with_the_nodes_key(files):
    state = replay(entries(files)).state
    private_key = IdentityFile(files / "node.json").current.private_key
    opened = [
        SecretsKey.unseal(state.keyring.copies[sealing_key(private_key)], private_key).decrypt(
            name, secret.content
        )
        for name, secret in state.secrets.items()
    ]
    is_first_release = entries(files) == entries(SETS / "0.1.0")
    assert opened == ([] if is_first_release else [b"hunter2"])
