from typing import Literal

import msgspec

from swarm.api import Problem, Request
from swarm.images import ImageConfig, Signature

PLATFORM = "linux/amd64"


class ImageView(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    digest: str
    name: str | None
    repository: str | None
    tag: str | None
    size: int
    created: str | None


class ImageDetails(ImageView, frozen=True, kw_only=True):
    repo_tags: list[str]
    repo_digests: list[str]
    config: ImageConfig
    used_by: list[str]
    rootfs: str = ""  # the digest of its squashfs
    signatures: tuple[Signature, ...] = ()


class Credentials(Request, frozen=True, kw_only=True):
    """The user's own, for one request. The agent never stores them."""

    username: str = ""
    password: str = ""
    identity_token: str = ""  # exchanged for access tokens
    registry_token: str = ""  # an access token, sent as it is

    def __repr__(self) -> str:
        return "Credentials(...)"


class LoginRequest(Request, frozen=True, kw_only=True):
    registry: str
    credentials: Credentials


class PushRequest(Request, frozen=True, kw_only=True):
    name: str
    credentials: Credentials = Credentials()


class PullRequest(PushRequest, frozen=True, kw_only=True):
    platform: str = PLATFORM


class TagRequest(Request, frozen=True, kw_only=True):
    image: str
    name: str


class SignRequest(Request, frozen=True, kw_only=True):
    image: str
    signature: Signature


class VerifyRequest(Request, frozen=True, kw_only=True):
    image: str
    keys: tuple[str, ...] = ()
    trusted_keys_too: bool = True  # those in the node's configuration


class Verified(msgspec.Struct, frozen=True):
    id: str
    keys: list[str]  # of those that were asked about, the ones that have signed it


class SaveRequest(Request, frozen=True, kw_only=True):
    images: tuple[str, ...]


class PruneImagesRequest(Request, frozen=True, kw_only=True):
    all: bool = False


class CommitRequest(Request, frozen=True, kw_only=True):
    name: str = ""
    message: str = ""
    author: str = ""
    changes: tuple[str, ...] = ()  # Dockerfile instructions
    pause: bool = True


class RemovedImages(msgspec.Struct, frozen=True):
    untagged: list[str]
    deleted: list[str]  # ids
    size: int  # of the deleted images, as listings give it


class Step(msgspec.Struct, frozen=True, tag_field="event", tag="step"):
    """How one part of a pull or a push stands. `total` is 0 unless bytes are moving."""

    subject: str
    status: str
    done: int = 0
    total: int = 0


class Transferred(msgspec.Struct, frozen=True, tag_field="event", tag="done"):
    name: str
    id: str
    digest: str  # of the manifest or the index, in the registry
    outcome: Literal["pulled", "up_to_date", "pushed"]


TransferEvent = Step | Transferred | Problem
