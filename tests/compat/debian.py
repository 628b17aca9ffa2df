"""Real images, made from Debian's packages: one base from mmdebstrap, and a layer on top for each program.

Building takes minutes, so the archives are kept between runs, for as long as their recipes stay the same.
"""

import fcntl
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

CACHE = Path(os.environ.get("IGN_TEST_IMAGES", "/var/cache/ignite-test-images"))
SUITE = "bookworm"
PATH = "PATH=/usr/lib/postgresql/15/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

START_POSTGRES = """#!/bin/sh -e
if [ ! -s "$PGDATA/PG_VERSION" ]; then
    initdb --auth=trust --no-sync
    echo "host all all all trust" >>"$PGDATA/pg_hba.conf"
fi
exec postgres -c listen_addresses='*' -c shared_buffers=32MB
"""


class Recipe(NamedTuple):
    package: str
    command: tuple[str, ...]
    before: str = ""
    after: str = ""
    settings: tuple[str, ...] = ()


RECIPES = {
    "nginx": Recipe(
        "nginx-light",
        ("nginx", "-g", "daemon off;"),
        after="ln -sf /dev/stdout /var/log/nginx/access.log; ln -sf /dev/stderr /var/log/nginx/error.log",
        settings=("--config.exposedports=80/tcp", "--config.stopsignal=SIGQUIT"),
    ),
    "redis": Recipe("redis-server", ("redis-server", "--protected-mode", "no")),
    "postgres": Recipe(
        "postgresql-15",
        ("start-postgres",),
        before="mkdir /etc/postgresql-common\n"
        "echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.conf",
        after=f"cat >/usr/local/bin/start-postgres <<'END'\n{START_POSTGRES}END\n"
        "chmod +x /usr/local/bin/start-postgres\n"
        "install -d -o postgres -g postgres -m 700 /var/lib/postgresql/data",
        settings=(
            "--config.user=postgres",
            "--config.env=PGDATA=/var/lib/postgresql/data/db",
            "--config.stopsignal=SIGINT",
        ),
    ),
    "python": Recipe("python3", ("python3",)),
}


def run(*command):
    environment = {**os.environ, "DEBIAN_FRONTEND": "noninteractive", "LC_ALL": "C"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, f"{command[0]}: {done.stderr[-2000:]}"
    return done.stdout


def mirror():
    mirrors = run("apt-get", "indextargets", "--format", "$(REPO_URI)", f"Codename: {SUITE}").split()
    assert mirrors, f"apt has no source for Debian {SUITE}"
    return mirrors[0]


def cached(name, recipe, build):
    CACHE.mkdir(parents=True, exist_ok=True)
    path = CACHE / f"{name}-{hashlib.sha256(repr((SUITE, recipe)).encode()).hexdigest()[:12]}.tar"
    with (CACHE / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
                build(Path(scratch)).rename(path)
    return path


def build_base(scratch):
    layer = scratch / "base.tar"
    run("mmdebstrap", "--variant=apt", "--skip=cleanup/apt/lists", SUITE, layer, mirror())
    return layer


def build_image(name, scratch):
    recipe, image, bundle = RECIPES[name], f"{scratch}/layout:{name}:debian", scratch / "bundle"
    run("umoci", "init", "--layout", scratch / "layout")
    run("umoci", "new", "--image", image)
    run("umoci", "raw", "add-layer", "--image", image, base_layer())
    run("umoci", "unpack", "--image", image, bundle)
    script = f"""
printf '#!/bin/sh\\nexit 101\\n' >/usr/sbin/policy-rc.d; chmod +x /usr/sbin/policy-rc.d
{recipe.before}
apt-get install -y --no-install-recommends -o Dpkg::Options::=--force-unsafe-io {recipe.package}
{recipe.after}
apt-get clean; rm -r /var/lib/apt/lists/*
"""
    # Whatever a package's scripts start ends with the PID namespace.
    run("unshare", "--pid", "--fork", "chroot", bundle / "rootfs", "sh", "-ec", script)
    run("umoci", "repack", "--image", image, bundle)
    command = [f"--config.cmd={word}" for word in recipe.command]
    run("umoci", "config", "--image", image, f"--config.env={PATH}", *command, *recipe.settings)
    run("umoci", "gc", "--layout", scratch / "layout")
    run("tar", "-C", scratch / "layout", "-cf", scratch / "image.tar", ".")
    return scratch / "image.tar"


def base_layer():
    return cached("base", "apt", build_base)


def archive(name):
    """An OCI archive of the image NAME:debian."""
    return cached(name, RECIPES[name], lambda scratch: build_image(name, scratch))
