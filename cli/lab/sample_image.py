"""A small web server as an OCI archive, made from the host's busybox, so that a lab needs no registry."""

import hashlib
import io
import json
import struct
import subprocess
import tarfile
from collections.abc import Iterable
from pathlib import Path

from swarm.errors import HostError, InvalidInput
from swarm.host.files import write_atomically
from swarm.host.tools import find_tool
from swarm.references import normalize_reference, split_reference

_REMEDY = "install the package busybox-static"
_OCI = "application/vnd.oci.image"
_PT_INTERP = 3

# The shell stays, to turn SIGTERM into a clean exit; httpd would die of it, or ignore it as PID 1.
_SERVE = """\
trap 'kill $! 2>/dev/null; exit 0' TERM INT
echo "Hello from $(hostname)" > /www/index.html
httpd -f -vv -p 80 -h /www &
wait $!
"""
_PASSWD = b"root:x:0:0:root:/root:/bin/sh\nnobody:x:65534:65534:nobody:/:/bin/false\n"
_GROUP = b"root:x:0:\nnobody:x:65534:\n"
_DIRECTORIES = {
    "bin": 0o755,
    "dev": 0o755,
    "etc": 0o755,
    "proc": 0o555,
    "root": 0o700,
    "sys": 0o555,
    "tmp": 0o1777,
    "www": 0o1777,  # the server writes its page here, under any user
}

_Member = tuple[tarfile.TarInfo, bytes]


def write_sample_image(path: Path, name: str = "busybox-web:latest") -> None:
    """The same busybox and name give the same bytes."""
    archive = _oci_archive(normalize_reference(name), _layer(*_static_busybox()))
    try:
        if path.exists() and not path.is_file():
            raise InvalidInput(f"{path} is not a regular file; name a file for the archive")
        write_atomically(path.resolve(), archive, mode=0o644)
    except OSError as error:
        raise HostError(f"cannot write {path}: {error.strerror}; choose another place") from None


def _static_busybox() -> tuple[bytes, list[str]]:
    """The program and its applets."""
    try:
        path = find_tool("busybox")
    except HostError:
        raise HostError(f"the sample image needs busybox; {_REMEDY}") from None
    try:
        program = Path(path).read_bytes()
        if not _is_static(program):
            raise HostError(f"{path} is not a static x86-64 program; {_REMEDY}")
        listing = subprocess.run([path, "--list"], capture_output=True, text=True, timeout=30, check=True)
    except (OSError, subprocess.SubprocessError) as error:
        raise HostError(f"{path} does not run ({error}); {_REMEDY}") from None
    applets = set(listing.stdout.split()) - {"busybox"}
    if missing := {"sh", "hostname", "httpd"} - applets:
        raise HostError(f"{path} lacks {', '.join(sorted(missing))}; {_REMEDY}")
    return program, sorted(applets)


def _is_static(program: bytes) -> bool:
    """Whether this is an x86-64 ELF file that asks for no dynamic loader."""
    if not program.startswith(b"\x7fELF\x02\x01") or program[18:20] != b"\x3e\x00":
        return False
    try:
        table, entry_size, count = struct.unpack_from("<Q14xHH", program, 32)
        kinds = [struct.unpack_from("<I", program, table + entry * entry_size)[0] for entry in range(count)]
    except struct.error:
        return False
    return _PT_INTERP not in kinds


def _layer(busybox: bytes, applets: list[str]) -> bytes:
    return _tar(
        [
            *(_member(name, mode=mode, kind=tarfile.DIRTYPE) for name, mode in _DIRECTORIES.items()),
            _member("bin/busybox", busybox, mode=0o755),
            *(_member(f"bin/{name}", mode=0o777, kind=tarfile.SYMTYPE, target="busybox") for name in applets),
            _member("etc/group", _GROUP),
            _member("etc/passwd", _PASSWD),
        ]
    )


def _oci_archive(name: str, layer: bytes) -> bytes:
    platform = {"architecture": "amd64", "os": "linux"}
    config = _json(
        **platform,
        config={"Cmd": ["/bin/sh", "-c", _SERVE], "Env": ["PATH=/bin"], "ExposedPorts": {"80/tcp": {}}},
        rootfs={"type": "layers", "diff_ids": [f"sha256:{_hash(layer)}"]},
    )
    manifest = _json(
        schemaVersion=2,
        mediaType=f"{_OCI}.manifest.v1+json",
        config=_descriptor("config.v1+json", config),
        layers=[_descriptor("layer.v1.tar", layer)],
    )
    names = {"io.containerd.image.name": name, "org.opencontainers.image.ref.name": split_reference(name)[1]}
    entry = {**_descriptor("manifest.v1+json", manifest), "platform": platform, "annotations": names}
    return _tar(
        [
            _member("oci-layout", _json(imageLayoutVersion="1.0.0")),
            _member("index.json", _json(schemaVersion=2, manifests=[entry])),
            *(_member(name, mode=0o755, kind=tarfile.DIRTYPE) for name in ("blobs", "blobs/sha256")),
            *(_member(f"blobs/sha256/{_hash(blob)}", blob) for blob in (manifest, config, layer)),
        ]
    )


def _descriptor(kind: str, blob: bytes) -> dict[str, object]:
    return {"mediaType": f"{_OCI}.{kind}", "digest": f"sha256:{_hash(blob)}", "size": len(blob)}


def _hash(blob: bytes) -> str:
    return hashlib.sha256(blob).hexdigest()


def _json(**fields: object) -> bytes:
    return json.dumps(fields, sort_keys=True, separators=(",", ":")).encode()


def _member(
    name: str, content: bytes = b"", *, mode: int = 0o644, kind: bytes = tarfile.REGTYPE, target: str = ""
) -> _Member:
    header = tarfile.TarInfo(name)
    header.type, header.mode, header.size, header.linkname = kind, mode, len(content), target
    return header, content


def _tar(members: Iterable[_Member]) -> bytes:
    buffer = io.BytesIO()
    with tarfile.TarFile(fileobj=buffer, mode="w", format=tarfile.USTAR_FORMAT) as tar:
        for header, content in members:
            tar.addfile(header, io.BytesIO(content))
    return buffer.getvalue()
