"""Plone as a process, driven over HTTP."""

import base64
import json
import os
import re
import shutil
import subprocess
import urllib.request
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
                env={**os.environ, "TZ": "UTC", "PYTHONPATH": str(SHIM_SOURCE)},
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

    def stop(self) -> None:
        self._process.terminate()
        self._process.wait(SLOW)
