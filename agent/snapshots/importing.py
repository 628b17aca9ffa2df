"""Takes a snapshot in from an archive, which is untrusted. The swarm gets all of it or nothing."""

import asyncio
import hashlib

from msgspec.structs import replace

from agent.images.catalogue import Catalogue
from agent.images.store import BlobStore
from agent.qemu.stream import MAX_STATE_BYTES
from agent.snapshots.archive import ArchiveReader, damaged
from agent.snapshots.depot import Depot, Opened
from agent.snapshots.manifest import DEVICES, MAX_BYTES, MEMORY, Manifest, disk_part, id_of
from agent.snapshots.packs import Damaged, Packs
from agent.snapshots.parts import read_part
from agent.stored_files import file_command
from agent.vault import Vault
from swarm.api.files import FileRequest
from swarm.commands.files import CreateFile
from swarm.commands.images import AddImage
from swarm.commands.snapshots import ImportSnapshot
from swarm.errors import InvalidInput
from swarm.records import FileKind
from swarm.sealing import SecretsKey
from swarm.snapshots import Snapshot
from swarm.spec_checks import MAX_DISK_MIB, MIN_DISK_MIB, check_spec
from swarm.specs import DEFAULT_NETWORK, FileGrant, NetworkUse, VmSpec
from swarm.store import Store
from swarm.validation import MAX_FILE_BYTES, check_long_name, check_name

_MIB = 1 << 20


def check_manifest(manifest: Manifest) -> None:
    """That it describes a VM that could be asked for, and parts that fit that VM."""
    spec, parts, volumes = manifest.vm_spec, manifest.parts, manifest.volumes
    check_spec(spec)
    check_long_name("VM", manifest.vm_name)
    state = [parts[name] for name in (MEMORY, DEVICES) if name in parts]
    disks = [parts[disk_part(0)], *volumes]
    holds = [
        parts.keys() - {MEMORY, DEVICES} == set(map(disk_part, range(len(disks)))),
        disks[0].size == spec.disk_mib * _MIB,
        all(not part.size % _MIB and MIN_DISK_MIB <= part.size // _MIB <= MAX_DISK_MIB for part in disks),
        not any(part.sealed for part in disks),
        all(part.sealed == bool(spec.secrets) for part in state),
        len(volumes) == sum(mount.type == "volume" for mount in spec.mounts) or not (volumes or state),
    ]
    if state:
        holds += [
            len(state) == 2 and not spec.has_shares,
            state[0].size // _MIB == spec.memory_mib and state[-1].size <= 2 * MAX_STATE_BYTES,
        ]
    if not all(holds):
        raise damaged("its parts do not fit its VM")


def _read_through(packs: Packs, manifest: Manifest, key: SecretsKey | None) -> None:
    for part in manifest.parts.values():
        for _ in read_part(packs, part, key):
            pass


def _tamed(spec: VmSpec) -> VmSpec:
    """An archive chooses no path on a node, and no network."""
    mounts = tuple(mount for mount in spec.mounts if mount.type != "bind")
    return replace(spec, mounts=mounts, networks=(NetworkUse(name=DEFAULT_NETWORK),) if spec.networks else ())


class Importer:
    def __init__(
        self, store: Store, depot: Depot, blobs: BlobStore, catalogue: Catalogue, vault: Vault
    ) -> None:
        self._store = store
        self._depot = depot
        self._blobs = blobs
        self._catalogue = catalogue
        self._vault = vault

    async def take(self, archive: ArchiveReader, key: SecretsKey | None) -> str:
        """Returns the snapshot's id."""
        await self._store.refresh()
        await archive.begin()
        encoded = await archive.frame(MAX_BYTES)
        manifest = await asyncio.to_thread(Manifest.decode, encoded)
        check_manifest(manifest)
        if label := (await archive.frame(255)).decode(errors="replace"):
            check_name("label", label)
        snapshot_id, spec = id_of(encoded), _tamed(manifest.vm_spec)
        if spec.secrets and key is None:
            raise InvalidInput(
                "the snapshot holds secrets; give --key-file the key that was exported with it"
            )
        key, files = key if spec.secrets else None, dict[tuple[str, str], CreateFile]()
        secrets = [
            await self._file("secret", each, archive, snapshot_id, key, files) for each in spec.secrets
        ]
        configs = [
            await self._file("config", each, archive, snapshot_id, None, files) for each in spec.configs
        ]
        spec = replace(spec, secrets=tuple(secrets), configs=tuple(configs))
        check_spec(spec)
        async with self._depot.new_shelf() as (family, shelf):
            try:
                await shelf.gather((part for _, part in sorted(manifest.parts.items())), archive.chunks)
                await shelf.run(_read_through, manifest, key)
            except Damaged:
                raise damaged("a part does not match its digest") from None
            with self._blobs.holding():
                spec, images = await self._images(spec, archive)
                await archive.end()
                await shelf.commit(encoded)
                snapshot = Snapshot(
                    id=snapshot_id,
                    size=shelf.added_bytes + len(encoded),
                    has_memory=MEMORY in manifest.parts,
                    volume_mib=tuple(part.size // _MIB for part in manifest.volumes),
                    sealed_key=await self._depot.seal_key(key) if key else b"",
                    family=family,
                    node_id=self._store.node_id,
                    vm_id="",
                    vm_name=manifest.vm_name,
                    number=0,
                    label=label,
                    cause="import",
                    created=0,
                    operation_id="",
                    spec=spec,
                    cards=manifest.cards,
                )
                await self._store.write(
                    ImportSnapshot(snapshot=snapshot, images=images, files=tuple(files.values()))
                )
                if (kept := self._store.state.snapshots.get(snapshot_id)) and kept.family != family:
                    await self._depot.mend(kept, Opened(shelf, manifest, encoded))
        return snapshot_id

    async def _file(
        self,
        kind: FileKind,
        grant: FileGrant,
        archive: ArchiveReader,
        snapshot_id: str,
        key: SecretsKey | None,
        files: dict[tuple[str, str], CreateFile],
    ) -> FileGrant:
        """Under a new name, so that an archive can neither read nor stand in for one of the swarm's."""
        content = await archive.frame(2 * MAX_FILE_BYTES)
        name = f"{grant.source[:200]}-{snapshot_id[:32]}"
        request = FileRequest(name=name, data=key.open_sealed(content) if key else content)
        file_id = hashlib.sha256(f"{kind}/{name}".encode()).digest()[:16]
        files[kind, name] = await file_command(kind, request, file_id, self._vault)
        return replace(grant, source=name, target=grant.target or grant.source)

    async def _images(self, spec: VmSpec, archive: ArchiveReader) -> tuple[VmSpec, tuple[AddImage, ...]]:
        """They are converted as by `ign load`, and get no names."""
        digests, additions = {}, []
        for field in ("image_digest", "kernel_digest")[: 2 if spec.kernel else 1]:
            found = await self._catalogue.take_in(archive.image())
            if len(found) != 1:
                raise damaged("it has other images than its VM's")
            additions.append(AddImage(image=found[0].image, names=(), origin=self._store.node_id))
            digests[field] = found[0].image.digest
        return replace(spec, **{"kernel_digest": "", **digests}), tuple(additions)
