from swarm.api.vms import WorkloadRequest
from swarm.errors import NotFound
from swarm.image_defaults import LABELS
from swarm.lookup import find_image
from swarm.spec_checks import check_spec
from swarm.specs import VmSpec
from swarm.store import Store


async def _image_labels(store: Store, name: str) -> dict[str, str]:
    try:
        return find_image(store.state, name).image.config.labels
    except NotFound:
        await store.refresh()  # another node may just have added it
        return find_image(store.state, name).image.config.labels


async def checked_spec(store: Store, body: WorkloadRequest, *, of_service: bool) -> VmSpec:
    """With the image's defaults for what the request leaves open."""
    check_spec(spec := body.spec(), of_service=of_service)
    if any(getattr(body, field) is None for field in LABELS):
        check_spec(spec := body.spec(await _image_labels(store, body.image)), of_service=of_service)
    return spec
