"""From the request for a VM or a service to its spec."""

from msgspec.structs import replace

from swarm.api.vms import WorkloadRequest
from swarm.image_defaults import LABELS
from swarm.lookup import find_file, find_image, find_network
from swarm.records import FileKind
from swarm.spec_checks import check_spec
from swarm.specs import FileGrant, VmSpec
from swarm.state import State
from swarm.store import Store


def with_full_names(state: State, spec: VmSpec) -> VmSpec:
    """A user may type an id, or the start of one. The log takes names only, which mean the same later."""

    def named(kind: FileKind, grants: tuple[FileGrant, ...]) -> tuple[FileGrant, ...]:
        return tuple(replace(grant, source=find_file(state, kind, grant.source).name) for grant in grants)

    return replace(
        spec,
        networks=tuple(replace(use, name=find_network(state, use.name).name) for use in spec.networks),
        secrets=named("secret", spec.secrets),
        configs=named("config", spec.configs),
    )


async def checked_spec(store: Store, body: WorkloadRequest, *, of_service: bool) -> VmSpec:
    """With the image's defaults for what the request leaves open."""
    check_spec(spec := body.spec(), of_service=of_service)
    if any(getattr(body, field) is None for field in LABELS):
        stored = await store.look_up(lambda state: find_image(state, body.image))
        if (with_defaults := body.spec(stored.image.config.labels)) != spec:
            check_spec(spec := with_defaults, of_service=of_service)
    return spec
