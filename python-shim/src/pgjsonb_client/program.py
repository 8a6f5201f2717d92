"""The daemon's binary, which the wheel carries."""

import os
import sys
from pathlib import Path

NAME = "pgjsonb-storaged"


def binary() -> str:
    return os.environ.get("PGJSONB_DAEMON_BIN") or str(Path(__file__).with_name("bin") / NAME)


def cannot_run(error: OSError) -> str:
    return f"cannot run {binary()}: {error.strerror}; install the wheel, or name a binary in PGJSONB_DAEMON_BIN"


def main() -> None:
    """Become the daemon, so that signals and the exit status are its own."""
    try:
        os.execv(binary(), [NAME, *sys.argv[1:]])
    except OSError as error:
        sys.exit(f"{NAME}: {cannot_run(error)}")
