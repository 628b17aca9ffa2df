"""Finds the images in an archive, whether it is an OCI layout or in Docker's older one."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from agent.images import limits, oci
from agent.images.archive import NOT_AN_IMAGE, Archive
from agent.images.tarstream import MAGIC_BYTES, compression_of
from swarm.api.images import PLATFORM
from swarm.errors import InvalidInput
from swarm.images import Blob
from swarm.references import normalize_reference
from swarm.text import shown


class SourceImage(NamedTuple):
    """An image for this platform. The archive holds every blob that it names, with the right digest."""

    manifest: oci.Descriptor
    layers: list[oci.Descriptor]
    config_blob: Blob
    config: oci.Config
    names: tuple[str, ...] = ()


def find_images(archive: Archive) -> list[SourceImage]:
    """Each image once, with all its names. A name that is claimed twice goes to its first image."""
    images: dict[str, SourceImage] = {}
    taken: set[str] = set()
    for image in _listed_images(archive):
        names = tuple(name for name in dict.fromkeys(image.names) if name not in taken)
        taken.update(names)
        known = images.get(image.manifest.digest)
        images[image.manifest.digest] = image._replace(names=known.names + names if known else names)
        if len(images) > limits.IMAGES:
            raise InvalidInput(f"the archive holds more than {limits.IMAGES} images; load them in parts")
    if not images:
        raise InvalidInput("the archive lists no container image; make it with `docker save IMAGE`")
    return list(images.values())


def _listed_images(archive: Archive) -> Iterator[SourceImage]:
    index, saved = archive.find("index.json"), archive.find("manifest.json")
    if index is None and saved is None:
        raise InvalidInput(NOT_AN_IMAGE)
    # Docker 25 and later write both. Only the index leads to the original manifests and to all platforms.
    entries = index and oci.parse(archive.document(index), oci.Index, "index.json").manifests
    if entries:
        yield from _IndexSearch(archive).images(entries)
    elif saved:
        items = oci.parse(archive.document(saved), list[oci.SavedImage], "manifest.json")
        _check_entry_count(len(items))
        yield from (_saved_image(archive, item) for item in items)


class _IndexSearch:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._visited = 0

    def images(self, entries: list[oci.Descriptor]) -> Iterator[SourceImage]:
        """Entries at the top are separate images, unless they are the platforms of one name."""
        by_name: dict[str | None, list[oci.Descriptor]] = {}
        for entry in entries:
            by_name.setdefault(_name_of(entry), []).append(entry)
        for name, group in by_name.items():
            others: set[str] = set()
            found = False
            for image in self._search(group, others, depth=0):
                found = True
                yield image._replace(names=(name,) if name else ())
                if name:
                    break
            if others and not found and (name or len(by_name) == 1):
                raise wrong_platform(name, others)

    def _search(self, entries: list[oci.Descriptor], others: set[str], depth: int) -> Iterator[SourceImage]:
        """Images for this platform, best first. Notes in `others` the platforms that it passes over."""
        if depth > limits.INDEX_DEPTH:
            raise InvalidInput(f"the archive nests more than {limits.INDEX_DEPTH} indexes; save it again")
        self._visited += len(entries)
        _check_entry_count(self._visited)
        # Docker saves an index whole, but only the platforms that it has pulled.
        present = [entry for entry in entries if depth == 0 or self._archive.holds(entry)]
        for entry in sorted(present or entries, key=lambda entry: entry.variant):
            if _is_attestation(entry):
                continue
            if entry.platform and entry.platform.name != PLATFORM:
                others.add(entry.platform.name)
            elif entry.media_type in oci.INDEX_TYPES:
                index = oci.parse(self._document(entry), oci.Index, "an image index")
                if image := next(self._search(index.manifests or [], others, depth + 1), None):
                    yield image
            elif entry.media_type in oci.MANIFEST_TYPES and (image := self._image(entry, others)):
                yield image

    def _image(self, entry: oci.Descriptor, others: set[str]) -> SourceImage | None:
        manifest = oci.parse(self._document(entry), oci.Manifest, "an image manifest")
        if manifest.config.media_type not in oci.CONFIG_TYPES:  # a signature, a chart or the like
            return None
        config = oci.parse(self._document(manifest.config), oci.Config, "an image config")
        if config.name == PLATFORM:
            return _checked(self._archive, entry, manifest, config)
        if config.name != oci.ATTESTATION_PLATFORM:
            others.add(config.name)
        return None

    def _document(self, entry: oci.Descriptor) -> bytes:
        return self._archive.document(self._archive.blob(entry))


def _saved_image(archive: Archive, item: oci.SavedImage) -> SourceImage:
    """The older layout has no manifest, so this makes the one that the image would have in a registry."""
    names = tuple(normalize_reference(tag) for tag in item.repo_tags or ())
    config_blob = archive.member(item.config)
    config = oci.parse(archive.document(config_blob), oci.Config, "an image config")
    if config.name != PLATFORM:
        raise wrong_platform(names[0] if names else None, {config.name})
    check_layer_count(len(item.layers or ()))
    manifest = oci.Manifest(
        config=oci.Descriptor.of(oci.CONFIG, config_blob),
        layers=[_saved_layer(archive, name) for name in item.layers or ()],
    )
    descriptor = oci.Descriptor.of(oci.MANIFEST, archive.add([msgspec.json.encode(manifest)]))
    return SourceImage(descriptor, manifest.layers or [], config_blob, config, names)


def _saved_layer(archive: Archive, name: str) -> oci.Descriptor:
    blob = archive.member(name)
    with archive.path(blob.digest).open("rb") as file:
        compression = compression_of(file.read(MAGIC_BYTES))
    return oci.Descriptor.of(f"{oci.LAYER}+{compression}" if compression else oci.LAYER, blob)


def _checked(
    archive: Archive, entry: oci.Descriptor, manifest: oci.Manifest, config: oci.Config
) -> SourceImage:
    layers = manifest.layers or []
    check_layer_count(len(layers))
    for layer in layers:
        archive.blob(layer)
    return SourceImage(entry, layers, archive.blob(manifest.config), config)


def _name_of(entry: oci.Descriptor) -> str | None:
    annotations = entry.annotations or {}
    if name := annotations.get("io.containerd.image.name"):
        return normalize_reference(name)
    # Some tools put a whole name here, most only a tag, and the specification allows yet other text.
    name = annotations.get("org.opencontainers.image.ref.name", "")
    if ":" in name or "/" in name:
        with contextlib.suppress(InvalidInput):
            return normalize_reference(name)
    return None


def _is_attestation(entry: oci.Descriptor) -> bool:
    return "vnd.docker.reference.type" in (entry.annotations or {}) or (
        entry.platform is not None and entry.platform.name == oci.ATTESTATION_PLATFORM
    )


def _check_entry_count(count: int) -> None:
    if count > limits.INDEX_ENTRIES:
        raise InvalidInput(
            f"the archive lists more than {limits.INDEX_ENTRIES:,} manifests; load it in parts"
        )


def check_layer_count(count: int) -> None:
    if count > limits.LAYERS:
        raise InvalidInput(f"the image has {count} layers, above the limit of {limits.LAYERS}; squash it")


def wrong_platform(name: str | None, platforms: set[str]) -> InvalidInput:
    return InvalidInput(
        f"{name or 'the image'} is built for {shown(', '.join(sorted(platforms)))}, and Ignite runs "
        f"{PLATFORM}; pull or build it with --platform {PLATFORM}"
    )
