"""An S3 server on loopback, its faults, and the check that its bucket matches a database.

The server is tests/blobs/s3server. It verifies signatures, and like Ceph-based
servers it always rejects the newer checksum headers.
"""

import hashlib
import http.client
import json
import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Literal

from .postgres import ROOT, Database
from .waiting import PATIENCE, wait_until

BUCKET, ACCESS_KEY, SECRET_KEY = "bucket", "test-access-key", "test-secret-key"
MARKERS = "pgjsonb-owner.json", "pgjsonb-dispute.json"

# A stall lasts until heal(), or until the client leaves. It comes before the request
# takes effect (stall), after that (stall-reply), or halfway through the reply (stall-body).
Fault = Literal["503", "cut", "stall", "stall-reply", "stall-body"]


def age_unused_keys(database: Database, interval: str = "1 minute") -> None:
    """Make it seem that this much more time has passed for the keys that no revision uses."""
    database.sql("UPDATE pgjsonb_blob_content SET since = since - %s::interval WHERE state <> 'used'", interval)


class S3:
    def __init__(self, url: str, directory: Path) -> None:
        self.url = url
        self._objects = directory / "buckets" / BUCKET

    def flags(self, prefix: str = "site") -> list[str]:
        """For `serve` and the other subcommands. A later flag overrides one of these."""
        return [
            *("--s3-endpoint-url", self.url, "--s3-region", "us-east-1"),
            *("--s3-access-key", ACCESS_KEY, "--s3-secret-key", SECRET_KEY),
            *("--s3-bucket", BUCKET, "--s3-prefix", prefix),
        ]

    def _control(self, command: str, body: object = None) -> str:
        with closing(http.client.HTTPConnection(self.url.removeprefix("http://"), timeout=PATIENCE)) as connection:
            connection.request("POST", f"/_control/{command}", json.dumps(body))
            reply = connection.getresponse()
            text = reply.read().decode()
            assert reply.status == 200, text
            return text

    def fail(self, kind: Fault, method: str, match: str = ".blob", times: int = -1) -> None:
        """Befall requests whose URI contains match: so many times, or until heal()."""
        self._control("fault", {"kind": kind, "method": method, "match": match, "times": times})

    def heal(self) -> None:
        self._control("heal")

    def requests(self, method: str, match: str = ".blob") -> list[str]:
        """For each such request so far, the fault that befell it, or ""."""
        seen = json.loads(self._control("requests"))
        return [r["fault"] for r in seen if r["method"] == method and match in r["uri"]]

    def path(self, key: str) -> Path:
        """The file that holds an object."""
        return self._objects / key

    def keys(self, prefix: str = "") -> set[str]:
        """Of all objects but the ownership markers."""
        paths = (Path(folder, name) for folder, _, names in os.walk(self._objects) for name in names)
        keys = (str(path.relative_to(self._objects)) for path in paths if path.name not in MARKERS)
        return {key for key in keys if key.startswith(prefix)}

    def unfinished_uploads(self, prefix: str = "") -> set[str]:
        """The keys of multipart uploads that were neither completed nor aborted."""
        return {key for key in re.findall("<Key>(.*?)</Key>", self._control("uploads")) if key.startswith(prefix)}

    def assert_matches(self, database: Database, prefix: str = "") -> None:
        """The bucket comes to hold what blob_state names, byte for byte, and nothing else.

        Cleanup is waited for: it needs a daemon with `--s3-delete-after 0`, and
        age_unused_keys() after an upload that never committed.
        """

        def differences() -> dict[str, set[str]]:
            named = {key for (key,) in database.sql("SELECT s3_key FROM blob_state WHERE s3_key ^@ %s", prefix)}
            recorded = database.sql("SELECT key FROM pgjsonb_blob_content WHERE in_s3 AND key ^@ %s", prefix)
            held = self.keys(prefix)
            found = {
                "lost": named - held,
                "leaked": held - named,
                "still recorded": {key for (key,) in recorded} - named,
                "unfinished": self.unfinished_uploads(prefix),
            }
            return {what: keys for what, keys in found.items() if keys}

        with suppress(TimeoutError):
            wait_until(lambda: not differences(), timeout=PATIENCE / 2)
        assert not differences(), f"the bucket and the database differ: {differences()}"
        rows = database.sql("SELECT DISTINCT s3_key, blob_size, checksum FROM blob_state WHERE s3_key ^@ %s", prefix)
        for key, size, checksum in rows:
            digest = hashlib.sha256()
            with self.path(key).open("rb") as file:
                while chunk := file.read(1 << 20):
                    digest.update(chunk)
                assert (file.tell(), digest.digest()) == (size, checksum), f"{key} differs from its row"


@contextmanager
def running_s3(directory: Path) -> Iterator[S3]:
    program = ROOT / ".build" / "s3server"
    if not program.exists():
        raise RuntimeError(f"{program} is missing: run `make test-env`")
    command = [str(program), str(directory), BUCKET, ACCESS_KEY, SECRET_KEY]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:
        assert server.stdout is not None
        url = server.stdout.readline().strip()
        if not url:
            raise RuntimeError("the S3 server did not start; the cause is on standard error")
        yield S3(url, directory)
