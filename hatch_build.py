"""Compiles the guest's init into the package. After editing its C, run this file to rebuild it in place."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

GUEST = Path(__file__).parent / "agent" / "guest"
COMPILER = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-linux-musl"]
FLAGS = ["-std=c11", "-D_GNU_SOURCE", "-O2", "-static", "-s", "-Wall", "-Wextra", "-Werror"]


def compile_init() -> None:
    sources = sorted((GUEST / "init").glob("*.c"))
    # Renamed into place, because agents may be running from an editable install.
    with tempfile.TemporaryDirectory(dir=GUEST, prefix="ignite-init.") as scratch:
        draft = Path(scratch) / "init"
        subprocess.run([*COMPILER, *FLAGS, *sources, "-o", draft], check=True, timeout=900)
        draft.replace(GUEST / "ignite-init")


class InitBuildHook(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        compile_init()
        build_data["pure_python"] = False
        build_data["tag"] = "py3-none-linux_x86_64"


if __name__ == "__main__":
    compile_init()
