"""Ed25519 signatures of images. docs/signing.md says why these bytes are the ones that are signed."""

import base64
import contextlib

import cbor2
from nacl.bindings import crypto_core_ed25519_is_valid_point
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey

from swarm.errors import InvalidInput
from swarm.images import Signature
from swarm.references import is_digest

PUBLIC_PREFIX = "ed25519:"
PRIVATE_PREFIX = "ignite-private-key-1:"
_DOMAIN = b"ignite image signature\0"
_FORMAT = 1


def _encode(prefix: str, content: bytes) -> str:
    return prefix + base64.b64encode(content).decode()


def _decode(prefix: str, text: str, size: int) -> bytes | None:
    """Only one spelling passes, so keys can be compared as text."""
    with contextlib.suppress(ValueError):
        content = base64.b64decode(text.removeprefix(prefix))
        if len(content) == size and _encode(prefix, content) == text:
            return content
    return None


def public_text(key: SigningKey) -> str:
    return _encode(PUBLIC_PREFIX, bytes(key.verify_key))


def private_text(key: SigningKey) -> str:
    return _encode(PRIVATE_PREFIX, bytes(key))


def parse_public_key(text: str) -> VerifyKey:
    """Its errors never quote the text, which may be a secret in the wrong place."""
    if text.startswith(PRIVATE_PREFIX):
        raise InvalidInput("this is a private key; use the line in the .pub file beside it")
    content = _decode(PUBLIC_PREFIX, text, 32)
    if content is None or not crypto_core_ed25519_is_valid_point(content):
        raise InvalidInput(
            f"this is not a public key; use the line {PUBLIC_PREFIX}... from `ign trust keygen`"
        )
    return VerifyKey(content)


def parse_private_key(text: str) -> SigningKey:
    if (seed := _decode(PRIVATE_PREFIX, text, 32)) is None:
        raise InvalidInput("this is not a private key; name the file from `ign trust keygen`, without .pub")
    return SigningKey(seed)


def signed_bytes(image_id: str, rootfs: str) -> bytes:
    return _DOMAIN + cbor2.dumps({"format": _FORMAT, "config": image_id, "rootfs": rootfs}, canonical=True)


def sign(key: SigningKey, image_id: str, rootfs: str) -> Signature:
    return Signature(
        public_text(key), rootfs, _encode("", key.sign(signed_bytes(image_id, rootfs)).signature)
    )


def is_valid(signature: Signature, image_id: str) -> bool:
    value = _decode("", signature.value, 64)
    if value is None or not is_digest(signature.rootfs):
        return False
    try:
        parse_public_key(signature.key).verify(signed_bytes(image_id, signature.rootfs), value)
    except (InvalidInput, BadSignatureError):
        return False
    return True
