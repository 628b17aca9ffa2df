"""Whether an image is signed by a key that counts, and whether its record is what was signed."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from agent.images import vmif
from swarm.errors import Conflict
from swarm.images import Image, ImageConfig, Signature
from swarm.signing import is_valid


class Trust(NamedTuple):
    keys: Collection[str]
    preface: str = ""  # says who asks for a signature

    def refusal(self, name: str, fault: str) -> Conflict:
        return Conflict(f"{self.preface}image {name} {fault}")

    def vouching(self, name: str, image_id: str, signatures: Sequence[Signature]) -> list[Signature]:
        """The valid signatures by its keys. It raises unless there is one."""
        ours = [signature for signature in signatures if signature.key in self.keys]
        if valid := [signature for signature in ours if is_valid(signature, image_id)]:
            return valid
        if ours:
            raise self.refusal(name, "does not match its signature, so one was altered; get it again")
        if signatures:
            signer = signatures[0].key[:52]
            raise self.refusal(name, f"is signed by no trusted key ({signer!r} is none); sign it with one")
        raise self.refusal(name, "is unsigned, or was altered after signing; see `ign trust sign`")

    def check_record(self, name: str, record: Image, manifest: bytes) -> None:
        """A VM is started from the record, but a signature covers only what the manifest holds."""
        true = replace(vmif.Manifest.decode(manifest).image(record.manifest), signatures=record.signatures)
        if record not in (true, replace(true, config=_as_first_release_kept_it(true.config))):
            raise self.refusal(name, "was altered: its record differs from its manifest; remove and load it")


def _as_first_release_kept_it(config: ImageConfig) -> ImageConfig:
    return ImageConfig(
        config.entrypoint, config.cmd, config.env, config.workdir, config.user, config.stop_signal
    )
