"""What a move tells its user. The API sends these as lines of JSON."""

import msgspec


class Event(msgspec.Struct, frozen=True, tag_field="event"):
    pass


class Phase(Event, frozen=True, tag="phase"):
    phase: str  # offer, disk, memory, commit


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


class Moved(Event, frozen=True, tag="done"):
    vm: str
    source: str
    destination: str
    rounds: int
    bytes: int
    total_ms: float
    downtime_ms: float  # from the source's pause until it hears that the destination has resumed


Progress = Phase | DiskCopy | Round
