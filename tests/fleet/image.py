"""A minimal Debian 12 for the fleet's machines: systemd, sshd and what the package depends on."""

import fcntl
import hashlib
import re
import shutil
import subprocess
from pathlib import Path

REPOSITORY = Path(__file__).parents[2]
CACHE = Path("/var/cache/ignite-fleet")
SUITE = "bookworm"
NODE_NUMBERS = range(1, 10)

_BASE = ("systemd-sysv", "openssh-server", "sudo", "python3", "python3-apt", "xz-utils")
_QEMU = f"-t {SUITE}-backports qemu-system-x86"
_UNREAD = ("doc", "man", "info", "locale")
# Each would spend emulated processor time on nothing.
_MASKED = "timers.target getty.target e2scrub_reap.service systemd-logind.service systemd-pstore.service"
_FILES = {
    "etc/fstab": "/dev/nvme0n1 / ext4 noatime 0 0\n",
    "etc/resolv.conf": "",
    "etc/machine-id": "",
    "etc/apt/sources.list": "",
    "etc/sudoers.d/admin": "Defaults !fqdn\nadmin ALL=(ALL) NOPASSWD: ALL\n",
    "etc/ssh/sshd_config.d/fleet.conf": (
        "UsePAM no\nKexAlgorithms curve25519-sha256\nAuthorizedKeysFile /etc/ssh/authorized_keys\n"
    ),
}


def address(number):
    return f"192.0.2.{number}"


def mac(number):
    return f"52:54:00:00:00:{number:02x}"


def _run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=1800, **options)
    assert done.returncode == 0, f"{command[0]} failed: {done.stderr[-3000:]}"
    return done.stdout


def _dependencies():
    """From the package's own list, so that a program which it forgets is missing on the machines too."""
    control = (REPOSITORY / "deploy/package/control").read_text()
    listed = re.search(r"^Depends:(.*?)@", control, re.MULTILINE | re.DOTALL)[1]
    return [entry.split()[0] for entry in listed.split(",") if entry.strip()]


def _source(suite):
    mirrors = _run("apt-get", "indextargets", "--format", "$(REPO_URI)", f"Codename: {suite}").split()
    assert mirrors, f"apt has no source for {suite}; the fleet tests need a Debian 12 host"
    return f"deb {mirrors[0]} {suite} main"


def _bootstrap(root):
    packages = [*_BASE, *(name for name in _dependencies() if name != "qemu-system-x86")]
    _run(
        *("mmdebstrap", "--variant=apt", f"--include={','.join(packages)}"),
        "--dpkgopt=force-unsafe-io",
        *(f"--dpkgopt=path-exclude=/usr/share/{name}/*" for name in _UNREAD),
        f'--customize-hook=chroot "$1" apt-get install -y --no-install-recommends {_QEMU}',
        *(SUITE, root, _source(SUITE), _source(f"{SUITE}-backports")),
    )


def _add_kernel(root, directory):
    """Unpacked and not installed: NVMe and ext4 are built into it, so it boots with no initramfs."""
    package = re.search(r"linux-image-\d\S+", _run("apt-cache", "depends", "linux-image-cloud-amd64"))[0]
    _run("apt-get", "download", package, cwd=directory)
    (archive,) = directory.glob("*.deb")
    _run("dpkg", "-x", archive, directory / "kernel")
    (image,) = directory.glob("kernel/boot/vmlinuz-*")
    image.rename(directory / "vmlinuz")
    (directory / "kernel/lib/modules").rename(root / "usr/lib/modules")
    _run("chroot", root, "depmod", image.name.removeprefix("vmlinuz-"))
    archive.unlink()
    shutil.rmtree(directory / "kernel")


def _configure(root, directory):
    _run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "fleet", "-f", directory / "key")
    host_key = (root / "etc/ssh/ssh_host_ed25519_key.pub").read_text()
    (directory / "known_hosts").write_text(f"* {host_key}")
    files = {**_FILES, "etc/ssh/authorized_keys": (directory / "key.pub").read_text()}
    for number in NODE_NUMBERS:
        files[f"etc/systemd/network/m{number}.network"] = (
            f"[Match]\nMACAddress={mac(number)}\n[Network]\nAddress={address(number)}/24\nLinkLocalAddressing=no\n"
        )
    for name, content in files.items():
        (root / name).write_text(content)
    (root / "etc/hostname").unlink()
    _run("chroot", root, "useradd", "--create-home", "--password=*", "admin")
    _run("chroot", root, "systemctl", "enable", "systemd-networkd")
    _run("chroot", root, "systemctl", "mask", *_MASKED.split())


def _build(directory):
    root = directory / "root"
    _bootstrap(root)
    _add_kernel(root, directory)
    _configure(root, directory)
    _run(
        "mkfs.ext4",
        "-q",
        "-E",
        "lazy_itable_init=0,lazy_journal_init=0",
        "-d",
        root,
        directory / "disk",
        "8G",
    )
    _run("rm", "-r", "--one-file-system", root)


def base_image():
    """A directory with `disk`, `vmlinuz`, `key` and `known_hosts`, kept until its recipe changes."""
    recipe = Path(__file__).read_text() + repr(_dependencies())
    directory = CACHE / hashlib.sha256(recipe.encode()).hexdigest()[:16]
    CACHE.mkdir(mode=0o700, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not directory.exists():
            _run("rm", "-rf", "--one-file-system", *filter(Path.is_dir, CACHE.iterdir()))
            (draft := CACHE / "draft").mkdir()
            _build(draft)
            draft.rename(directory)
    return directory
