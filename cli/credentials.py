"""Registry credentials, kept where Docker keeps them: in config.json, or with the helper that it names."""

import base64
import contextlib
import json
import os
import re
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from swarm.api.images import Credentials
from swarm.errors import HostError, InvalidInput
from swarm.host.files import write_atomically
from swarm.references import login_server, normalize_registry
from swarm.text import decode_text

HELPER_TIMEOUT = 120  # it may ask for a passphrase
_TOKEN_USER = "<token>"  # how a helper says that the secret is an identity token
_NOT_FOUND = b"credentials not found"


class _Entry(msgspec.Struct):
    auth: str = ""
    username: str = ""
    password: str = ""
    identitytoken: str = ""
    registrytoken: str = ""


class _Settings(msgspec.Struct, rename="camel"):
    auths: dict[str, _Entry] | None = None
    creds_store: str | None = None
    cred_helpers: dict[str, str] | None = None


class _HelperAnswer(msgspec.Struct, rename="pascal"):
    username: str = ""
    secret: str = ""


class DockerConfig:
    """Registries are given normalized. Keys that only Docker knows are written back as they were."""

    def __init__(self) -> None:
        self.path = Path(os.environ.get("DOCKER_CONFIG") or Path.home() / ".docker", "config.json")
        try:
            content = self.path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            content = b""
        except OSError as error:
            raise InvalidInput(f"cannot read {self.path}: {error.strerror}; check DOCKER_CONFIG") from None
        try:
            self._document: dict[str, Any] = json.loads(decode_text(content).strip() or "{}")
            self._settings = msgspec.convert(self._document, _Settings)
        except (InvalidInput, ValueError, msgspec.ValidationError, RecursionError) as error:
            raise InvalidInput(f"{self.path} is not valid ({error}); mend or remove it") from None

    def helper_for(self, registry: str) -> str:
        helpers = self._settings.cred_helpers or {}
        return next((helpers[key] for key in _keys_of(registry, helpers)), self._settings.creds_store or "")

    def find(self, registry: str) -> Credentials:
        if helper := self.helper_for(registry):
            return _ask_helper(helper, registry)
        entries = self._settings.auths or {}
        entry = next((entries[key] for key in _keys_of(registry, entries)), _Entry())
        username, password = entry.username, entry.password
        if entry.auth:
            try:
                username, password = base64.b64decode(entry.auth).decode().split(":", 1)
            except ValueError:
                raise InvalidInput(
                    f"the entry for {registry} in {self.path} is damaged; run `ign login {registry}`"
                ) from None
        return Credentials(
            username=username,
            password=password,
            identity_token=entry.identitytoken,
            registry_token=entry.registrytoken,
        )

    def store(self, registry: str, username: str, password: str) -> None:
        server, entry = login_server(registry), {}
        if helper := self.helper_for(registry):
            message = {"ServerURL": server, "Username": username, "Secret": password}
            _run_helper(helper, "store", msgspec.json.encode(message))
        else:
            entry["auth"] = base64.b64encode(f"{username}:{password}".encode()).decode()
        self._replace_entries(registry, {server: entry})

    def erase(self, registry: str) -> bool:
        """Whether there was anything to erase."""
        helper = self.helper_for(registry)
        erased = bool(helper) and _run_helper(helper, "erase", login_server(registry).encode()) is not None
        if not _keys_of(registry, self._settings.auths or {}):
            return erased
        self._replace_entries(registry, {})
        return True

    def _replace_entries(self, registry: str, entries: Mapping[str, object]) -> None:
        before = self._document.get("auths") or {}
        outdated = _keys_of(registry, before)
        self._document["auths"] = {**{key: before[key] for key in before if key not in outdated}, **entries}
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_atomically(self.path.resolve(), json.dumps(self._document, indent="\t").encode() + b"\n")
        except OSError as error:
            raise InvalidInput(f"cannot write {self.path}: {error.strerror}; check DOCKER_CONFIG") from None


def _keys_of(registry: str, table: Mapping[str, object]) -> list[str]:
    """Docker's own spelling first."""
    keys = []
    for key in table:
        with contextlib.suppress(InvalidInput):
            if normalize_registry(key) == registry:
                keys.append(key)
    return sorted(keys, key=lambda key: key != login_server(registry))


def _ask_helper(helper: str, registry: str) -> Credentials:
    output = _run_helper(helper, "get", login_server(registry).encode())
    try:
        answer = msgspec.json.decode(output or b"{}", type=_HelperAnswer)
    except (msgspec.DecodeError, UnicodeError):
        raise HostError(f"docker-credential-{helper} gave an answer that is not valid; update it") from None
    if answer.username == _TOKEN_USER:
        return Credentials(identity_token=answer.secret)
    return Credentials(username=answer.username, password=answer.secret)


def _run_helper(helper: str, action: str, message: bytes) -> bytes | None:
    """None if it knows nothing of the registry."""
    if not re.fullmatch(r"[\w.+-]+", helper):
        raise InvalidInput(f"{helper[:100]!r} is not the name of a credential helper; mend config.json")
    program = f"docker-credential-{helper}"
    try:
        done = subprocess.run(
            [program, action], input=message, stdout=subprocess.PIPE, timeout=HELPER_TIMEOUT
        )
    except OSError as error:
        raise HostError(
            f"cannot run {program}: {error.strerror}; install it, or take it out of Docker's config.json"
        ) from None
    except subprocess.TimeoutExpired:
        raise HostError(f"{program} did not answer within {HELPER_TIMEOUT} s; unlock its store") from None
    if done.returncode == 0:
        return done.stdout
    if _NOT_FOUND in done.stdout:
        return None
    raise HostError(
        f"{program} {action} failed: {' '.join(done.stdout.decode(errors='replace').split())[:200]}"
    )
