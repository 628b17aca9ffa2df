"""Counts, sizes, rates and lengths of time."""

import math
import re
from decimal import Decimal

from swarm.errors import InvalidInput

_NUMBER = r"([0-9]{1,18}(?:\.[0-9]{1,9})?|\.[0-9]{1,9})"
_SIZE = rf"(?ai){_NUMBER} ?(?:([kmgt])(?:i?b)?|(b))?"
_BANDWIDTH = rf"(?ai){_NUMBER} ?([kmgt])?(?:(bit|(?-i:b)ps)|bps|i?b)?(?:/s)?"
_DURATION_PART = rf"{_NUMBER}(ns|us|µs|ms|s|m|h)"
_SECONDS = {"ns": "1e-9", "us": "1e-6", "µs": "1e-6", "ms": "1e-3", "s": "1", "m": "60", "h": "3600"}
# Docker reads a bare number as bytes and refuses less than this, which leaves smaller ones free to mean MiB.
_FEWEST_BYTES = 6 << 20


def parse_count(text: str, lowest: int = 0, highest: int = 2**31 - 1) -> int:
    if not re.fullmatch(r"-?[0-9]{1,18}", text.strip()) or not lowest <= int(text.strip()) <= highest:
        raise InvalidInput(f"write a whole number from {lowest} to {highest}")
    return int(text.strip())


def parse_ratio(text: str) -> float:
    if not re.fullmatch(_NUMBER, text.strip()) or float(text.strip()) > 1:
        raise InvalidInput("write a fraction from 0 to 1, such as 0.2")
    return float(text.strip())


def parse_millicpus(text: str) -> int:
    if not re.fullmatch(_NUMBER, text.strip()):
        raise InvalidInput("write a number of CPUs, such as 2 or 0.5")
    return math.ceil(Decimal(text.strip()) * 1000)


def parse_size(text: str, fewest_bytes: int = 0) -> int:
    """In MiB, rounded up. A bare number is in bytes, or in MiB if it is below `fewest_bytes`."""
    match = re.fullmatch(_SIZE, text.strip())
    if match is None:
        raise InvalidInput("write a size such as 512m or 2g")
    number, unit = Decimal(match[1]), (match[2] or match[3] or "").lower()
    if not unit:
        unit = "m" if number < fewest_bytes else "b"
    return -(-int(number * 1024 ** "bkmgt".index(unit)) // (1 << 20))


def parse_capacity(text: str) -> int:
    """Of a memory or a disk, in MiB."""
    return parse_size(text, _FEWEST_BYTES)


def parse_bandwidth(text: str) -> int:
    """In bytes a second, rounded up, since 0 means no limit. As is customary, Mbps is bits and MBps bytes."""
    match = re.fullmatch(_BANDWIDTH, text.strip())
    if match is None:
        raise InvalidInput("write bytes a second, such as 50m, or bits, as 100mbit")
    power = " kmgt".index((match[2] or " ").lower())
    unit: Decimal = Decimal(1000) ** power / 8 if match[3] else Decimal(1024) ** power
    return math.ceil(Decimal(match[1]) * unit)


def parse_duration(text: str, bare_unit: str = "s") -> float:
    """In seconds, from Docker's form: 300ms, 1m30s. A bare number is in `bare_unit`."""
    text = text.strip()
    whole = text + bare_unit if re.fullmatch(_NUMBER, text) else text
    if not re.fullmatch(f"(?:{_DURATION_PART}){{1,6}}", whole):
        raise InvalidInput("write a time such as 300ms, 90s or 1m30s")
    parts = re.findall(_DURATION_PART, whole)
    return float(sum(Decimal(number) * Decimal(_SECONDS[unit]) for number, unit in parts))
