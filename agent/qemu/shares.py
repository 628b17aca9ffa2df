"""A directory or file of the host, served to a guest by a virtiofsd that ends when its QEMU hangs up."""

import socket
import stat
import sys
from pathlib import Path

from agent.qemu import share_server
from agent.qemu.logs import QEMU_LOG
from agent.qemu.spec import Share
from swarm.errors import HostError, InvalidInput
from swarm.host.processes import Process, start_detached
from swarm.host.sockets import listen_at, short_socket_path

# The distribution's package; the copy that Ignite installs where there is none; QEMU 7's own.
_VIRTIOFSD = ("/usr/libexec/virtiofsd", "/usr/libexec/ignite/virtiofsd", "/usr/lib/qemu/virtiofsd")


def find_virtiofsd() -> str:
    for path in _VIRTIOFSD:
        if Path(path).is_file():
            return path
    raise HostError("virtiofsd, which shares the host's files, is not installed; run scripts/setup")


def _check(path: Path) -> None:
    try:
        mode = path.stat().st_mode
    except OSError as error:
        raise InvalidInput(
            f"cannot mount {path} of the VM's node: {error.strerror}; check the path there"
        ) from None
    if not (stat.S_ISDIR(mode) or stat.S_ISREG(mode)):
        raise InvalidInput(f"cannot mount {path}: only a directory or a regular file can be shared with a VM")


def serve_share(directory: Path, share: Share) -> tuple[socket.socket, Process]:
    """The connection is for QEMU. It is made at once, so the server ends even if QEMU never starts."""
    _check(Path(share.path))
    program, path = find_virtiofsd(), directory / "share.sock"
    connection = socket.socket(socket.AF_UNIX)
    try:
        with listen_at(path) as listener, short_socket_path(path) as address:
            connection.connect(address)
            path.unlink()
            words = (program, str(listener.fileno()), share.path, "ro" if share.read_only else "rw")
            command = [sys.executable, "-I", "-S", share_server.__file__, *words]
            server = start_detached(
                command, log=directory / QEMU_LOG, cwd=directory, pass_fds=[listener.fileno()]
            )
    except BaseException:
        connection.close()
        raise
    return connection, server
