"""The probes, the metrics, who may see them, and `status`."""

import base64
import json
import re
from contextlib import closing

import pytest
from ZODB.blob import Blob
from ZODB.POSException import ConflictError
from ZODB.utils import z64

from harness.daemons import run_command
from harness.proxy import DatabaseProxy
from harness.records import begin, commit, record
from harness.waiting import wait_until

pytestmark = pytest.mark.client("shim")
HTTP = "--http", "127.0.0.1:0"


def metrics(get, daemon):
    lines = re.findall(r'^pgjsonb_(\w+){storage="1"} (\S+)$', get(daemon, "/metrics")[1], re.MULTILINE)
    return {name: float(value) for name, value in lines}


def test_the_metrics_count_what_clients_do(start_daemon, clients, get):
    daemon, other = start_daemon(*HTTP), start_daemon(*HTTP)
    db = clients.db(daemon)
    with db.transaction() as connection:
        connection.root.blob = Blob(b"12345")
    reader = clients.connection(other)
    with reader.root.blob.open() as file:
        file.read()
    oid = db.storage.new_oid()
    first = commit(db.storage, (oid, z64, b"not a pickle"))
    commit(db.storage, (oid, first, record({})))
    with pytest.raises(ConflictError):
        commit(db.storage, (oid, first, record({"late": True})))
    db.pack()

    wanted = {"clients": 1, "commits_total": 4, "commit_seconds_count": 4, "conflicts_total": 1, "aborts_total": 1}
    wanted |= {"opaque_records_total": 1, "blob_written_bytes_total": 5, "packs_total": 1, "pool_limit": 8}
    seen = metrics(get, daemon)
    assert {name: seen[name] for name in wanted} == wanted
    assert seen["lock_wait_seconds_count"] >= 4
    wait_until(lambda: metrics(get, other)["invalidation_lag_seconds_count"] == 4)
    seen = metrics(get, other)
    assert seen["blob_read_bytes_total"] == 5 and seen["loads_total"] >= 2 and seen["commits_total"] == 0


def test_ready_follows_the_database_and_healthy_does_not(start_daemon, database, get):
    with closing(DatabaseProxy(database)) as proxy:
        daemon = start_daemon(*HTTP, dsn=proxy.dsn)
        assert get(daemon, "/readyz")[0] == 200
        target, proxy.target = proxy.target, str(daemon.directory / "nowhere")
        proxy.cut()
        assert [get(daemon, path)[0] for path in ("/readyz", "/healthz", "/metrics")] == [503, 200, 200]
        proxy.target = target
        wait_until(lambda: get(daemon, "/readyz")[0] == 200)
        daemon.stop()


def test_the_pages_check_the_host_and_the_token(start_daemon, get):
    daemon = start_daemon(*HTTP, "--http-host", "zodb.example", env={"PGJSONB_HTTP_TOKEN": "hunter2"})
    bearer, basic = "Bearer hunter2", "Basic " + base64.b64encode(b"anybody:hunter2").decode()
    for path in "/", "/page.js", "/metrics", "/api/daemon", "/api/classes?storage=1":
        assert [get(daemon, path, Authorization=a)[0] for a in ("", "Bearer hunter", bearer, basic)] == [
            401,
            401,
            200,
            200,
        ]
        hosts = "localhost:1", "ZODB.example", "other.example", "localhost.other.example"
        assert [get(daemon, path, Authorization=bearer, Host=host)[0] for host in hosts] == [200, 200, 421, 421]
        assert get(daemon, path, "POST", Authorization=bearer)[0] == 405
    assert get(daemon, "/healthz")[0] == get(daemon, "/readyz")[0] == 200
    assert "hunter2" not in daemon.log
    refused = run_command("status", "--http", daemon.http)
    assert refused.returncode == 1 and "--http-token" in refused.stderr
    assert run_command("status", "--http", daemon.http, "--http-token", "hunter2").returncode == 0


def test_status_names_who_holds_the_lock(start_daemon, clients, database):
    daemon = start_daemon(*HTTP)
    storage = clients.storage(daemon, client_label="worker\x1b[2J")
    tid = commit(storage, (z64, z64, record({})))
    voted = begin(storage, [(z64, tid, record({"n": 1}))])
    storage.tpc_vote(voted)

    text = run_command("status", "--http", daemon.http, check=True).stdout
    assert re.search(r"worker.*\btrue\n", text) and "\x1b" not in text
    assert re.search(r"persistent.mapping.PersistentMapping +1 ", text)
    [report] = json.loads(run_command("status", "--dsn", database.dsn, "--json", check=True).stdout)
    assert report["Database"]["LockHolder"].startswith("pgjsonb-storaged")
    storage.tpc_finish(voted)
    assert re.search(r"Commit lock +free", run_command("status", "--dsn", database.dsn, check=True).stdout)
