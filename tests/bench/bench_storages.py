"""The storages that are compared, each with default settings and on TCP loopback."""

from contextlib import closing

from harness.daemons import Daemon
from harness.postgres import Postgres
from harness.servers import Cluster
from harness.zeo import running_zeo

PEERS = "ZEO", "RelStorage", "zodb-pgjsonb"
OURS = "stock", "shim"

SECTIONS = {
    "ZEO": "<zeoclient>\nserver {server}\nblob-dir {blobs}\n</zeoclient>",
    "RelStorage": "%import relstorage\n<relstorage>\nkeep-history false\nblob-dir {blobs}\n"
    "<postgresql>\ndsn {dsn}\n</postgresql>\n</relstorage>",
    "zodb-pgjsonb": "%import zodb_pgjsonb\n<pgjsonb>\ndsn {dsn}\nblob-temp-dir {blobs}\n</pgjsonb>",
    "stock": "<zeoclient>\nserver {server}\nblob-dir {blobs}\n</zeoclient>",
    "shim": "%import pgjsonb_client\n<pgjsonb>\nserver {server}\nblob-dir {blobs}\n</pgjsonb>",
}


def start_postgres(stack, directory):
    cluster = stack.enter_context(closing(Cluster(directory / "postgres")))
    cluster.start()
    return Postgres(cluster.database.dsn)


class Contender:
    """An empty storage."""

    def __init__(self, stack, name, postgres, directory):
        self.name, self.directory, self.database, self.daemon, self.server = name, directory, None, None, None
        if name == "ZEO":
            self.server = "{}:{}".format(*stack.enter_context(running_zeo(directory)))
            return
        directory.mkdir()
        self.database = stack.enter_context(postgres.database())
        if name in OURS:
            self.daemon = stack.enter_context(closing(self.new_daemon("first")))
            self.server = self.daemon.endpoint

    def new_daemon(self, name):
        return Daemon(self.directory / name, self.database.dsn).start()

    def section(self, daemon=None):
        server, dsn = daemon.endpoint if daemon else self.server, self.database and self.database.dsn
        return SECTIONS[self.name].format(server=server, dsn=dsn, blobs=self.directory / "blob-cache")
