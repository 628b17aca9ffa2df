"""The JSON of /api/v1. Programs rely on it: fields are added, never removed or given another meaning."""

import msgspec

PREFIX = "/api/v1"
DEFAULT_SOCKET = "/run/ignite/ignite.sock"
DEFAULT_JOIN_PORT = 7377
STALE_HEADER = "Ignite-Stale"
IDEMPOTENCY_HEADER = "Idempotency-Key"


class Request(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Problem(msgspec.Struct, frozen=True, tag_field="event", tag="error", omit_defaults=True):
    code: str
    message: str
    exit_code: int | None = None
