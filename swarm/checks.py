from swarm.api.cluster import Check


def check_from_error(name: str, status: str, error: Exception | str) -> Check:
    """Errors are worded as "cause; remedy", and only the cause may hold a semicolon of its own."""
    cause, separator, remedy = str(error).rpartition("; ")
    return Check(name, status, cause, remedy) if separator else Check(name, status, remedy)
