"""What runs in a VM, and what it uses. The figures are the guest's own."""

import msgspec


class ProcessView(msgspec.Struct, frozen=True, kw_only=True):
    pid: int
    parent: int
    user: str
    terminal: str | None
    cpu_seconds: float
    age_seconds: float
    memory_bytes: int  # resident
    command: str


class UsageView(msgspec.Struct, frozen=True, kw_only=True):
    """Totals count from the start of the present run. All figures are 0 for a VM that is not running."""

    id: str
    name: str
    cpu_percent: float = 0  # over one second; 100 is one virtual CPU
    cpu_seconds: float = 0
    memory_bytes: int = 0  # without the cache that the guest can drop
    memory_limit_bytes: int = 0
    network_received_bytes: int = 0
    network_sent_bytes: int = 0
    block_read_bytes: int = 0
    block_written_bytes: int = 0
    pids: int = 0  # processes and threads
