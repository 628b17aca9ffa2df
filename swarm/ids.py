"""Ids that follow from what they are made for, so that every node and every retry arrives at the same."""

import hashlib


def derived_id(*parts: str | int) -> str:
    """Replaying the log makes these again, so the way in which they are made never changes."""
    return hashlib.sha256("/".join(map(str, parts)).encode()).hexdigest()[:32]
