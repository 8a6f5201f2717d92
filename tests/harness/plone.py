"""Plone as a process, driven over HTTP."""

import base64
import json
import os
import random
import re
import shutil
import struct
import subprocess
import urllib.request
import zlib
from pathlib import Path
from typing import Any

from .clients import SHIM_SOURCE
from .postgres import ROOT
from .waiting import wait_until

VENV = ROOT / ".build" / "plone-venv"
ADMIN = "admin:admin"
SLOW = 600.0  # seconds, for starting and for creating a site

ZOPE_CONF = """\
instancehome {home}
<environment>
  CHAMELEON_CACHE {templates}
</environment>
<dos_protection>
  form-memory-limit 16MB
</dos_protection>
<zodb_db main>
{storage}
  mount-point /
</zodb_db>
"""

ZOPE_INI = """\
[app:zope]
use = egg:Zope#main
zope_conf = %(here)s/zope.conf

[pipeline:main]
pipeline = egg:Zope#httpexceptions zope

[server:main]
use = egg:waitress#main
listen = 127.0.0.1:0

[loggers]
keys = root
[handlers]
keys = console
[formatters]
keys = plain
[logger_root]
level = INFO
handlers = console
[handler_console]
class = StreamHandler
args = (sys.stderr,)
formatter = plain
[formatter_plain]
format = %(levelname)s %(name)s %(message)s
"""


def write_instance(home: Path, storage: str, venv: Path) -> Path:
    """Make an instance's folder, and return its zope.conf."""
    templates = home.parent / "templates"  # compiled once for all instances
    for directory in home / "etc", home / "var", templates:
        directory.mkdir(parents=True, exist_ok=True)
    (home / "etc" / "zope.conf").write_text(ZOPE_CONF.format(home=home, templates=templates, storage=storage))
    (home / "etc" / "zope.ini").write_text(ZOPE_INI)
    (home / "inituser").write_text(ADMIN + "\n")
    [site_zcml] = venv.glob("lib/*/site-packages/Zope2/utilities/skel/etc/site.zcml")
    shutil.copy(site_zcml, home / "etc")
    return home / "etc" / "zope.conf"


def _environment() -> dict[str, str]:
    return {**os.environ, "TZ": "UTC", "PYTHONPATH": str(SHIM_SOURCE)}


class Plone:
    """One Zope instance. `storage` is the storage section of its zope.conf."""

    def __init__(self, home: Path, storage: str) -> None:
        if not (VENV / "installed").exists():
            raise RuntimeError(f"{VENV} is missing: run `make plone-venv`")
        write_instance(home, storage, VENV)
        self.home = home
        self.url = ""
        self._log_path = home / "plone.log"
        with self._log_path.open("wb") as log:
            self._process = subprocess.Popen(
                [VENV / "bin" / "runwsgi", home / "etc" / "zope.ini"],
                env=_environment(),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    @property
    def log(self) -> str:
        return self._log_path.read_text(encoding="utf-8", errors="replace")

    def wait_ready(self) -> "Plone":
        def announced() -> re.Match[str] | None:
            if self._process.poll() is not None:
                raise RuntimeError(f"Plone exited with status {self._process.returncode}:\n{self.log}")
            return re.search(r"Serving on (http://\S+)\n", self.log)

        self.url = wait_until(announced, "Plone to serve", SLOW)[1]
        return self

    def get(self, path: str) -> bytes:
        """A page or a download, as a browser asks for it."""
        return self._request("GET", path, None, {"Accept": "text/html"})

    def api(self, method: str, path: str, body: object = None) -> Any:
        """A call of the REST API."""
        data = None if body is None else json.dumps(body).encode()
        reply = self._request(method, path, data, {"Accept": "application/json", "Content-Type": "application/json"})
        return json.loads(reply) if reply else None

    def _request(self, method: str, path: str, data: bytes | None, headers: dict[str, str]) -> bytes:
        headers["Authorization"] = "Basic " + base64.b64encode(ADMIN.encode()).decode()
        request = urllib.request.Request(self.url + path, data, headers, method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=SLOW) as reply:
            content: bytes = reply.read()
        return content

    def run_script(self, script: Path) -> str:
        """Run a script with zconsole, as a second client with this instance's settings. Return what it printed."""
        command: list[str | Path] = [VENV / "bin" / "zconsole", "run", self.home / "etc" / "zope.conf", script]
        done = subprocess.run(command, env=_environment(), capture_output=True, text=True, timeout=SLOW)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def stop(self) -> None:
        self._process.terminate()
        self._process.wait(SLOW)


def png(seed: int, side: int = 300) -> bytes:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    noise = random.Random(seed)
    rows = b"".join(b"\0" + noise.randbytes(3 * side) for _ in range(side))
    header = struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


def upload(name: str, data: bytes, content_type: str) -> dict[str, str]:
    encoded = base64.b64encode(data).decode()
    return {"filename": name, "content-type": content_type, "encoding": "base64", "data": encoded}


def create_site(plone: Plone) -> None:
    answers = {"site_id": "Plone", "title": "Test site", "default_language": "en", "portal_timezone": "UTC"}
    plone.api("POST", "/@sites/classic", {**answers, "setup_content": True})
    plone.api("POST", "/Plone/@addons/plone.restapi/install")


def search(plone: Plone, query: str) -> list[str]:
    return sorted(item["title"] for item in plone.api("GET", f"/Plone/@search?b_size=100&{query}")["items"])
