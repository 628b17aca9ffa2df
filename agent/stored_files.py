"""From a secret or a config, as a user gives it, to the command that stores it."""

from agent.vault import Vault
from swarm.api.files import FileRequest
from swarm.commands.files import CreateFile
from swarm.records import FileKind
from swarm.validation import MAX_FILE_BYTES, check_labels, check_long_name, check_range


async def file_command(kind: FileKind, body: FileRequest, key: bytes, vault: Vault) -> CreateFile:
    check_long_name(kind, body.name)
    check_range(f"the size of a {kind}, in bytes,", len(body.data), 1, MAX_FILE_BYTES)
    check_labels("--label", body.labels)
    content, fingerprint = body.data, b""
    if kind == "secret":
        secrets_key = await vault.key()
        content, fingerprint = secrets_key.encrypt(body.name, body.data), secrets_key.fingerprint
    return CreateFile(
        kind=kind,
        file_id=key.hex(),
        name=body.name,
        content=content,
        labels=body.labels,
        fingerprint=fingerprint,
    )
