"""The names on every segment, and which of them one guest may see."""

from collections.abc import Mapping, Sequence

from swarm.overlay.names import Card
from swarm.overlay.plan import Change, Name, Segment, Share


def _cards(share: Share) -> list[Card]:
    endpoints = [(each.vni, each.address) for each in share.endpoints]
    return endpoints + [(each.vni, each.address) for each in share.virtual_addresses]


class Directory:
    def __init__(self) -> None:
        self.segments: dict[int, Segment] = {}  # by VNI
        self._names: dict[tuple[int, str], dict[str, Name]] = {}  # several owners may share an alias
        self._holders: dict[Card, Share] = {}

    def update(self, changes: Mapping[str, Change]) -> None:
        # All removals come first, since an address may pass from one owner to another.
        for owner, (old, _) in changes.items():
            for card in _cards(old):
                self._holders.pop(card, None)
            for key in {(name.vni, name.name) for name in old.names}:
                del self._names[key][owner]
                if not self._names[key]:
                    del self._names[key]
        for owner, (_, new) in changes.items():
            self._holders.update(dict.fromkeys(_cards(new), new))
            for name in new.names:
                self._names.setdefault((name.vni, name.name), {}).setdefault(owner, name)

    def view(self, segment: Segment, asker: str) -> "View":
        """The source of a query can be trusted, since no guest can forge one."""
        share = self._holders.get((segment.vni, asker))
        vnis = [endpoint.vni for endpoint in share.endpoints] if share else []
        return View(self, [self.segments[vni] for vni in vnis if vni in self.segments] or [segment])

    def addresses_of(self, vni: int, name: str) -> list[str] | None:
        if (owners := self._names.get((vni, name))) is None:
            return None
        entries = [entry for entry in owners.values() if not entry.is_fallback] or owners.values()
        return [address for entry in entries for address in entry.addresses]

    def name_of(self, vni: int, address: str) -> str | None:
        share = self._holders.get((vni, address))
        return next((name.name for name in share.names if name.vni == vni), None) if share else None


class View:
    """What the networks of one guest hold."""

    def __init__(self, directory: Directory, segments: Sequence[Segment]) -> None:
        self._directory = directory
        self._segments = segments
        self.reaches_outside = not all(segment.internal for segment in segments)

    def addresses_of(self, name: str) -> list[str] | None:
        """On the first network that has some, for NAME or NAME.NETWORK. None if the name is unknown."""
        keys = [(segment.vni, name) for segment in self._segments]
        keys += [(segment.vni, name.removesuffix(f".{segment.name}")) for segment in self._segments]
        found = None
        for key in keys:
            if (addresses := self._directory.addresses_of(*key)) is not None and (found := addresses):
                break
        return found

    def name_of(self, address: str) -> str | None:
        for segment in self._segments:
            if name := self._directory.name_of(segment.vni, address):
                return f"{name}.{segment.name}"
        return None
