"""Signatures outside the swarm: one document, as a file in an archive or as an artifact in a registry."""

from collections.abc import Mapping, Sequence

import msgspec

from agent.images import oci
from swarm.errors import InvalidInput
from swarm.images import MAX_SIGNATURES, Signature

FORMAT = 1
ARCHIVE_MEMBER = "ignite-signatures.json"


class _Document(msgspec.Struct):
    format: int
    images: dict[str, list[Signature]]  # by id


def encode_signatures(by_id: Mapping[str, Sequence[Signature]]) -> bytes:
    return msgspec.json.encode(_Document(FORMAT, {key: list(each) for key, each in by_id.items()}))


def decode_signatures(content: bytes) -> dict[str, tuple[Signature, ...]]:
    """They are not verified yet."""
    document = oci.parse(content, _Document, "the list of signatures")
    if document.format != FORMAT:
        raise InvalidInput("the signatures are from a newer release; upgrade this node")
    return {key: tuple(each[:MAX_SIGNATURES]) for key, each in document.images.items()}
