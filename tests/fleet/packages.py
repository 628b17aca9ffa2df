"""Later versions of the real package, to upgrade to."""

import re
import subprocess
import tempfile
from pathlib import Path


def version_of(package):
    return package.name.split("_")[1]


def successor(package, suffix, agent=None):
    """`agent` replaces the program `ignited`."""
    version = version_of(package) + suffix
    target = package.with_name(f"ignite-swarm_{version}_amd64.deb")
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch, "root")
        subprocess.run(["dpkg-deb", "--raw-extract", package, root], check=True)
        control = root / "DEBIAN/control"
        control.write_text(re.sub(r"(?m)^Version: .*", f"Version: {version}", control.read_text()))
        if agent:
            (root / "usr/bin/ignited").write_text(agent)
        subprocess.run(
            ["dpkg-deb", "-Zzstd", "-z1", "--build", root, target], check=True, capture_output=True
        )
    return target
