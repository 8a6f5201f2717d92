"""Bring a virtualenv up to date: mkvenv.py DIRECTORY REQUIREMENTS...

Does nothing while the requirements are unchanged, and lets concurrent runs take turns.
"""

from __future__ import annotations

import fcntl
import hashlib
import re
import subprocess
import sys
from pathlib import Path


def contents(requirements: Path) -> str:
    """The text of a requirements file and of those that it includes."""
    text = requirements.read_text(encoding="utf-8")
    included = re.findall(r"^-[rc] +(\S+)", text, re.MULTILINE)
    return text + "".join(contents(requirements.parent / name) for name in included)


def says(stamp: Path, text: str) -> bool:
    return stamp.exists() and stamp.read_text(encoding="utf-8") == text


def update(venv: Path, requirements: list[Path]) -> None:
    python = venv / "bin" / "python"
    # Scripts in a virtualenv hold its path, so one that has moved is made anew.
    origin = f"{sys.base_prefix} {sys.version} {venv}"
    if not (python.exists() and says(venv / "origin", origin)):
        print(f"Creating {venv}", flush=True)
        subprocess.run([sys.executable, "-m", "venv", "--clear", venv], check=True)
        (venv / "origin").write_text(origin, encoding="utf-8")
    wanted = hashlib.sha256("".join(map(contents, requirements)).encode()).hexdigest()
    if not says(venv / "installed", wanted):
        print("Installing", *requirements, flush=True)
        (venv / "installed").unlink(missing_ok=True)
        options = [f"--requirement={path}" for path in requirements]
        subprocess.run([python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *options], check=True)
        (venv / "installed").write_text(wanted, encoding="utf-8")


def main() -> None:
    if sys.version_info < (3, 10):  # noqa: UP036 - this is where an older one is turned away
        sys.exit("Python 3.10 or later is needed: make PYTHON=/path/to/python3")
    venv = Path(sys.argv[1]).resolve()
    venv.parent.mkdir(parents=True, exist_ok=True)
    with open(f"{venv}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        try:
            update(venv, [Path(name) for name in sys.argv[2:]])
        except subprocess.CalledProcessError:
            sys.exit(f"could not set up {venv}; the cause is above")


if __name__ == "__main__":
    main()
