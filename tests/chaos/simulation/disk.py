"""A file system in memory. After power loss, a file or directory may be as it was when last synced."""

import errno
import fnmatch
import os
from types import SimpleNamespace


class _File:
    def __init__(self):
        self.content, self.synced = bytearray(), bytearray()

    def sync(self):
        self.synced = self.content.copy()


class _Directory:
    def __init__(self):
        self.content, self.synced = {}, {}

    def sync(self):
        self.synced = self.content.copy()


class Disk:
    def __init__(self, random):
        self.root = _Directory()
        self.slowness = 1
        self._random = random

    def latency(self):
        return (0.0005 + 0.004 * self._random.random()) * self.slowness

    def lose_power(self):
        self._forget_unsynced(self.root)

    def _forget_unsynced(self, inode):
        if self._random.random() < 0.25:
            inode.sync()  # the kernel happened to write it back
        inode.content = inode.synced.copy()
        if isinstance(inode, _Directory):
            for child in inode.content.values():
                self._forget_unsynced(child)


def _put(content, offset, data):
    content.extend(bytes(max(0, offset - len(content))))
    content[offset : offset + len(data)] = data


class _Descriptor:
    """Is also its own file object."""

    def __init__(self, path, flags):
        if flags & os.O_EXCL and path.exists():
            raise FileExistsError(errno.EEXIST, "File exists", str(path))
        if flags & os.O_CREAT:
            path.parent.inode().content.setdefault(path.name, _File())
        self.inode = path.inode()
        self._is_synchronous = flags & os.O_DSYNC
        self._offset = 0

    def __enter__(self):
        return self

    def __exit__(self, *_error):
        pass

    def pwrite(self, data, offset):
        _put(self.inode.content, offset, data)
        if self._is_synchronous:
            _put(self.inode.synced, offset, data)
        return len(data)

    def write(self, data):
        self._offset += self.pwrite(data, self._offset)

    def writelines(self, parts):
        self.write(b"".join(parts))

    def seek(self, offset):
        self._offset = offset

    def truncate(self, size):
        del self.inode.content[size:]

    def flush(self):
        pass

    def fileno(self):
        return self


class Path:
    def __init__(self, disk, *parts):
        self._disk, self._parts = disk, parts
        self.name = parts[-1] if parts else ""

    def __truediv__(self, name):
        return Path(self._disk, *self._parts, name)

    def __str__(self):
        return "/" + "/".join(self._parts)

    @property
    def parent(self):
        return Path(self._disk, *self._parts[:-1])

    @property
    def stem(self):
        return self.name.rpartition(".")[0]

    def with_name(self, name):
        return self.parent / name

    def _find(self):
        inode = self._disk.root
        for part in self._parts:
            if (inode := inode.content.get(part)) is None:
                break
        return inode

    def inode(self):
        if (inode := self._find()) is None:
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", str(self))
        return inode

    def exists(self):
        return self._find() is not None

    def is_dir(self):
        return isinstance(self._find(), _Directory)

    def mkdir(self, mode=0, parents=False, exist_ok=False):
        assert exist_ok or not self.exists()
        self.parent.inode().content.setdefault(self.name, _Directory())

    def iterdir(self):
        return [self / name for name in self.inode().content]

    def glob(self, pattern):
        names = self.inode().content if self.exists() else ()
        return [self / name for name in names if fnmatch.fnmatchcase(name, pattern)]

    def open(self, mode):
        return _Descriptor(self, {"rb": os.O_RDONLY, "xb": os.O_CREAT | os.O_EXCL}[mode])

    def read_bytes(self):
        return bytes(self.inode().content)

    def read_text(self):
        return self.read_bytes().decode()

    def write_text(self, text):
        _Descriptor(self, os.O_CREAT).inode.content = bytearray(text.encode())

    def unlink(self, missing_ok=False):
        if self.exists() or not missing_ok:
            self.inode()
            del self.parent.inode().content[self.name]

    def rename(self, target):
        target.parent.inode().content[target.name] = self.inode()
        self.unlink()

    replace = rename


def make_os(random):
    """What the product uses of `os`."""
    return SimpleNamespace(
        **{name: getattr(os, name) for name in dir(os) if name.startswith("O_")},
        urandom=random.randbytes,
        open=lambda path, flags, mode=0: _Descriptor(path, flags),
        fdopen=lambda descriptor, mode: descriptor,
        close=lambda descriptor: None,
        pwrite=_Descriptor.pwrite,
        pread=lambda descriptor, size, offset: bytes(descriptor.inode.content[offset : offset + size]),
        truncate=lambda path, size: _Descriptor(path, os.O_WRONLY).truncate(size),
        fsync=lambda descriptor: descriptor.inode.sync(),
    )
