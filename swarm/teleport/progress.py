"""What a move tells its user. The API sends these as lines of JSON."""

import msgspec


class Event(msgspec.Struct, frozen=True, tag_field="event"):
    pass


class Phase(Event, frozen=True, tag="phase"):
    phase: str  # queued, offer, disk, memory, commit


class DiskCopy(Event, frozen=True, tag="disk"):
    copied_bytes: int
    total_bytes: int


class Round(Event, frozen=True, tag="round"):
    round: int
    sent_bytes: int
    remaining_bytes: int
    dirty_pages_per_second: int
    bytes_per_second: int
    expected_pause_ms: float
    throttle_percent: int


Progress = Phase | DiskCopy | Round
