"""Docker's long syntax: KEY=VALUE fields, separated and quoted as in CSV."""

import csv
from collections.abc import Mapping, Sequence
from typing import TypeVar

from swarm.errors import InvalidInput

Word = TypeVar("Word", bound=str)

_TRUTH = {"1": True, "t": True, "true": True, "0": False, "f": False, "false": False}


def split_fields(text: str, keys: Sequence[str], synonyms: Mapping[str, str] = {}) -> list[tuple[str, str]]:
    """In the order given. A bare key, such as `readonly`, has an empty value."""
    try:
        fields = next(csv.reader([text], strict=True, skipinitialspace=True))
    except csv.Error:
        raise InvalidInput('write KEY=VALUE,KEY=VALUE, and a field that holds a comma as "KEY=A,B"') from None
    pairs = []
    for field in fields:
        written, _, value = field.partition("=")
        key = synonyms.get(written.lower(), written.lower())
        if key not in keys:
            raise InvalidInput(f"{written[:80]!r} is not supported; the keys are {', '.join(keys)}")
        pairs.append((key, value))
    return pairs


def parse_choice(what: str, text: str, choices: Sequence[Word]) -> Word:
    for choice in choices:
        if text.lower() == choice:
            return choice
    raise InvalidInput(f"{what} must be {' or '.join(choices)}, not {text[:80]!r}")


def parse_truth(text: str) -> bool:
    if text.lower() not in _TRUTH:
        raise InvalidInput(f"write true or false, not {text[:80]!r}")
    return _TRUTH[text.lower()]
