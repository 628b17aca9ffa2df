"""Errors meant for users. Each message is one line that names the cause and the remedy."""

UNCERTAIN = "this change may still take effect"


class IgniteError(Exception):
    """`code` is the stable name under which the error crosses the log, the wire and the API."""

    code = "failed"
    exit_code: int | None = None  # set when a command in a guest could not be started


class InvalidInput(IgniteError):
    code = "invalid"


class NotFound(IgniteError):
    code = "not_found"


class Conflict(IgniteError):
    """The request is well formed, but the present state rules it out."""

    code = "conflict"


class Unavailable(IgniteError):
    """Something that is needed does not answer. The same request may work later."""

    code = "unavailable"


class HostError(IgniteError):
    """This machine lacks something, or one of its tools failed."""

    code = "host"


_BY_CODE = {kind.code: kind for kind in (InvalidInput, NotFound, Conflict, Unavailable, HostError)}


def error_from_code(code: str, message: str) -> IgniteError:
    return _BY_CODE.get(code, IgniteError)(message)
