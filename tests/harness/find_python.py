"""Print the path of a Python that zodb-pgjsonb runs on: the first on PATH, or else among pyenv's."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

# Only running one tells: pyenv puts a python3.12 on PATH that fails unless that version is selected.
PROBE = "import ensurepip, sys, venv; sys.exit(1) if sys.version_info < (3, 12) else print(sys.executable)"


def candidates() -> Iterator[Path]:
    for directory in os.get_exec_path():
        yield from sorted(p for p in Path(directory).glob("python3*") if re.fullmatch(r"python3(\.\d\d)?", p.name))
    if pyenv := shutil.which("pyenv"):
        root = subprocess.run([pyenv, "root"], capture_output=True, text=True, check=False).stdout.strip()
    else:
        root = os.environ.get("PYENV_ROOT") or os.path.expanduser("~/.pyenv")
    yield from sorted(Path(root).glob("versions/3.*/bin/python3"))


def main() -> None:
    for python in candidates():
        if os.access(python, os.X_OK):
            probe = subprocess.run([python, "-c", PROBE], capture_output=True, text=True, check=False)
            if probe.returncode == 0:
                print(probe.stdout.strip())
                return
    sys.exit("zodb-pgjsonb needs Python 3.12 or later, with venv, and there is none on PATH or in pyenv: install one")


if __name__ == "__main__":
    main()
