"""An image's signatures in a registry: an OCI artifact under a tag of its own."""

import contextlib
import logging
from collections.abc import AsyncIterator, Sequence

import msgspec

from agent.images import limits, oci
from agent.images.hashing import hash_bytes
from agent.images.registry.repository import Repository
from agent.images.signatures import decode_signatures, encode_signatures
from swarm.errors import InvalidInput, NotFound
from swarm.images import Signature
from swarm.references import is_digest

MEDIA_TYPE = "application/vnd.ignite.signatures.v1+json"
_MAX_ARTIFACT_BYTES = limits.MIB
log = logging.getLogger(__name__)


def signature_tag(image_id: str) -> str:
    """By the id, which stays when a tool rewrites the manifest or compresses the layers anew."""
    return image_id.replace(":", "-") + ".ignite-sig"


async def download_signatures(repository: Repository, image_id: str) -> tuple[Signature, ...]:
    """None, if the registry has nothing readable under the tag or forbids it: not all answer with 404."""
    try:
        _, manifest = await repository.get_manifest(signature_tag(image_id))
        config = oci.parse(manifest, oci.Manifest, "the manifest of the signatures").config
        if config.media_type != MEDIA_TYPE or not is_digest(config.digest):
            raise InvalidInput("its tag holds something else")
        if not 0 < config.size <= _MAX_ARTIFACT_BYTES:
            raise InvalidInput("they are too large")
        content = b""
        async with contextlib.aclosing(repository.read_blob(config.blob)) as parts:
            async for part in parts:
                if len(content := content + part) > config.size:
                    raise InvalidInput("they are larger than their manifest says")
        return decode_signatures(content).get(image_id, ())
    except NotFound:
        return ()
    except InvalidInput as error:
        log.warning("ignoring the registry's signatures of %s: %s", image_id[:19], error)
        return ()


async def upload_signatures(repository: Repository, image_id: str, signatures: Sequence[Signature]) -> None:
    content = encode_signatures({image_id: signatures})

    async def whole() -> AsyncIterator[bytes]:
        yield content

    descriptor = oci.Descriptor.of(MEDIA_TYPE, hash_bytes(content))
    await repository.put_blob(descriptor.blob, whole)
    # As a layer too, since some registries refuse a manifest that has none.
    manifest = msgspec.json.encode(oci.Manifest(config=descriptor, layers=[descriptor]))
    await repository.put_manifest(signature_tag(image_id), oci.MANIFEST, manifest)
