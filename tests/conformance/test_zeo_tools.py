"""The programs that people run against a ZEO server, as their own processes."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from harness.clients import SHIM_SOURCE
from harness.waiting import PATIENCE

OLD_SHOP = """
from persistent import Persistent
class Item(Persistent): pass
class Price: pass
"""

# zodbupdate takes an old name that imports a new class as a rule to rename it.
NEW_SHOP = """
from persistent import Persistent
class Product(Persistent): pass
class Amount: pass
"""
ALIASES = "Item, Price = Product, Amount\n"

FILL = """
import sys, shop, ZODB.config
from BTrees.IOBTree import IOBTree
db = ZODB.DB(ZODB.config.storageFromURL(sys.argv[1]))
with db.transaction() as connection:
    items = connection.root.items = IOBTree()
    for number in range(250):
        item = items[number] = shop.Item()
        item.price = shop.Price()
        item.price.cents = number
db.close()
"""

READ = """
import sys, shop, ZODB.config
db = ZODB.DB(ZODB.config.storageFromURL(sys.argv[1]))
with db.transaction() as connection:
    items = connection.root.items.values()
    assert {(type(item), type(item.price)) for item in items} == {(shop.Product, shop.Amount)}
    assert [item.price.cents for item in items] == list(range(250))
db.close()
"""


def run(program, *args, status=0, **env):
    """Run a program of this virtualenv, and return what it printed."""
    result = subprocess.run(
        [Path(sys.executable).with_name(program), *args],
        env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1", **env},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=PATIENCE,
    )
    assert result.returncode == status, result.stdout
    return result.stdout


@pytest.mark.long
@pytest.mark.parametrize(("mode", "flags"), [("free", []), ("preserving", ["--msgpack"])], ids=["free-Z5", "kept-M5"])
def test_zodbupdate_renames_classes(start_daemon, clients, database, tmp_path, mode, flags):
    daemon = start_daemon("--history-mode", mode, *flags)
    config, shop = tmp_path / "storage.conf", tmp_path / "shop.py"
    config.write_text(clients.section(daemon, tmp_path / "blobs"))

    def with_shop(source, *command):
        shop.write_text(source)
        run(*command, PYTHONPATH=f"{tmp_path}{os.pathsep}{SHIM_SOURCE}")

    def classes():
        return database.sql("SELECT class_name, count(*) FROM object_state WHERE class_mod = 'shop' GROUP BY 1")

    def last_tid():
        return database.value("SELECT max(tid) FROM transaction_log")

    with_shop(OLD_SHOP, "python", "-c", FILL, config)
    filled = last_tid()
    with_shop(NEW_SHOP + ALIASES, "zodbupdate", "--config", config, "--dry-run")
    assert (classes(), last_tid()) == ([("Item", 250)], filled)

    with_shop(NEW_SHOP + ALIASES, "zodbupdate", "--config", config)
    assert classes() == [("Product", 250)]
    assert database.value(r"SELECT count(*) FROM object_state WHERE state::text ~ '\m(Item|Price)\M'") == 0
    with_shop(NEW_SHOP, "python", "-c", READ, config)


def metrics(output):
    return {name: float(value) for name, value in re.findall(r"(\w+)=(\S+)", output)}


def test_zeo_nagios_reports_health_and_metrics(daemon, clients, tmp_path):
    assert run("zeo-nagios", daemon.endpoint, status=1) == "Empty storage '1'\n"

    connection = clients.connection(daemon)
    assert run("zeo-nagios", daemon.endpoint) == "OK\n"

    measure = ["zeo-nagios", "--output-metrics", "--status-path", tmp_path / "status", daemon.endpoint]
    assert metrics(run(*measure)) == {"active_txns": 0, "connections": 1, "waiting": 0}

    connection.root.a, connection.root.b = type(connection.root())(), type(connection.root())()
    connection.transaction_manager.commit()
    rates = metrics(run(*measure))
    assert rates["commits"] > 0
    assert rates["stores"] == pytest.approx(3 * rates["commits"])
    assert rates["aborts"] == rates["conflicts"] == rates["conflicts_resolved"] == 0
