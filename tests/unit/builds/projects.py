"""Build contexts, and what other tools read in the images that come of them."""

import json
import os
import stat
import subprocess
from pathlib import Path

from tests.unit.images.archives import SampleImage, directory, file, oci_archive, symlink

APPLETS = "sh cat chmod echo env id ln ls mkdir mkfifo mv pwd rm sleep test touch uname".split()  # noqa: SIM905


def base_archive(*, with_tools=False):
    """The image "base", with a merged /usr and a user."""
    entries = [
        *(
            directory(name)
            for name in ("etc", "usr", "usr/bin", "usr/lib", "home", "dev", "proc", "sys", "run")
        ),
        directory("home/app", 0o700, uid=1000, gid=1001),
        directory("tmp", 0o1777),
        symlink("bin", "usr/bin"),
        symlink("lib", "/usr/lib"),
        file("etc/passwd", b"root:x:0:0::/root:/bin/sh\napp:x:1000:1001::/home/app:/bin/sh\n"),
        file("etc/group", b"root:x:0:\napp:x:1001:\nstaff:x:50:\n"),
        *(file(f"etc/{name}") for name in ("hosts", "hostname", "resolv.conf", "old")),
    ]
    if with_tools:
        entries += [file("usr/bin/busybox", Path("/bin/busybox").read_bytes(), mode=0o755)]
        entries += [symlink(f"usr/bin/{name}", "busybox", mode=0o777) for name in APPLETS]
    settings, history = (
        {"Env": ["PATH=/bin"], "Cmd": ["sh"]},
        {"history": [{"created": "2020-01-01T00:00:00Z"}]},
    )
    return oci_archive(SampleImage([entries], ("base:latest",), settings, history))


def write_project(context, dockerfile, files=None):
    """A Path among the files is a symlink's target."""
    for name, content in {"Dockerfile": dockerfile, **(files or {})}.items():
        path = context / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        if isinstance(content, Path):
            path.symlink_to(content)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    return context


def unpacked(archive, scratch):
    """By way of skopeo and umoci: each path's mode, owner, links and content, and the settings."""
    scratch.mkdir()
    layout, root = f"{scratch}/layout:it", scratch / "root"
    subprocess.run(
        ["skopeo", "--insecure-policy", "copy", "-q", f"oci-archive:{archive}", f"oci:{layout}"], check=True
    )
    subprocess.run(["umoci", "raw", "unpack", "--image", layout, root], check=True)
    tree = {}
    for parent, directories, files in os.walk(root):
        for path in (Path(parent, name) for name in directories + files):
            status = path.lstat()
            content = path.read_bytes() if stat.S_ISREG(status.st_mode) else None
            tree[str(path.relative_to(root))] = (
                stat.filemode(status.st_mode),
                f"{status.st_uid}:{status.st_gid}",
                0 if stat.S_ISDIR(status.st_mode) else status.st_nlink,
                str(path.readlink()) if path.is_symlink() else content,
            )
    config = json.loads(subprocess.check_output(["skopeo", "inspect", "--config", "--raw", f"oci:{layout}"]))
    assert sum(not entry.get("empty_layer") for entry in config["history"]) == len(
        config["rootfs"]["diff_ids"]
    )
    return tree, {key: value for key, value in config["config"].items() if value}


def built_by_buildah(context, base, scratch, *flags):
    """The same as `unpacked`. It has a store of its own, and asks no registry."""
    scratch.mkdir()
    store = ("--root", scratch / "store", "--runroot", scratch / "run", "--storage-driver", "vfs")

    def buildah(*words):
        done = subprocess.run(["buildah", *store, *words], capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    (scratch / "base.tar").write_bytes(base)
    buildah("tag", buildah("pull", "-q", f"oci-archive:{scratch}/base.tar"), "base")
    options = ("--isolation", "chroot", "--pull-never", "--identity-label=false", "--format", "docker")
    buildah("bud", *options, *flags, "-t", "result", context)
    buildah("push", "result", f"oci-archive:{scratch}/result.tar")
    tree, _ = unpacked(scratch / "result.tar", scratch / "unpacked")
    settings = json.loads(buildah("inspect", "--type", "image", "result"))["Docker"]["config"]
    return tree, {key: value for key, value in settings.items() if value and key not in ("Hostname", "Image")}
