"""Puts the daemon into a wheel, and its source into an sdist. GOOS and GOARCH choose the wheel's platform."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface  # type: ignore[import-not-found]

COMMAND = "./cmd/pgjsonb-storaged"
# The binary links no C library, so one wheel serves glibc and musl.
PLATFORMS = {
    "linux/amd64": "manylinux2014_x86_64.musllinux_1_1_x86_64",
    "linux/arm64": "manylinux2014_aarch64.musllinux_1_1_aarch64",
    "darwin/amd64": "macosx_12_0_x86_64",
    "darwin/arm64": "macosx_12_0_arm64",
}
SOURCES = "{{if and .Module .Module.Main}}{{.Dir}}{{end}}"


class DaemonHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root).resolve()
        self.module = root / "daemon" if (root / "daemon").is_dir() else root.parent
        if not (self.module / COMMAND).is_dir():
            raise RuntimeError("the daemon's source is missing: build from a whole checkout, or from an sdist")
        self.scratch = tempfile.TemporaryDirectory()
        if self.target_name == "sdist":
            folders = filter(None, self.go("list", "-deps", "-f", SOURCES, COMMAND).splitlines())
            for path in self.module / "go.mod", self.module / "go.sum", *map(Path, folders):
                build_data["force_include"][str(path)] = f"daemon/{path.relative_to(self.module)}"
        elif version != "editable":
            binary = os.path.join(self.scratch.name, "pgjsonb-storaged")
            self.go("build", "-trimpath", "-ldflags=-s -w", "-o", binary, COMMAND)
            build_data["force_include"][binary] = "pgjsonb_client/bin/pgjsonb-storaged"
            build_data["pure_python"] = False
            if platform := PLATFORMS.get("/".join(self.go("env", "GOOS", "GOARCH").split())):
                build_data["tag"] = f"py3-none-{platform}"
            else:
                build_data["infer_tag"] = True

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()

    def go(self, *args: str) -> str:
        if not shutil.which("go"):
            raise RuntimeError("building pgjsonb-storaged needs Go on the path: install Go, or use a built wheel")
        env = {**os.environ, "CGO_ENABLED": "0"}
        return subprocess.check_output(["go", *args], cwd=self.module, env=env, text=True)
