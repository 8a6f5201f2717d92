"""Text indexes: no value is costly, and those of the first release are pointed out and replaced."""

import json
import re
import zlib

import pytest
from sql_things import Thing, store

from harness.daemons import run_command

pytestmark = pytest.mark.client("shim")

# What the first release built for `index create Thing title`.
OLD_DEFINITION = "USING spgist ((state->>'title')) WHERE class_name = 'Thing'"
OLD_NAME = f"zodb_thing_title_text_{zlib.crc32(OLD_DEFINITION.encode()):08x}"
LOOKUP = "SELECT zoid FROM object_state WHERE class_name = 'Thing' AND "


def plan(database, query):
    with database.connect() as sql:
        sql.execute("SET enable_seqscan = off")
        return str(sql.execute(f"EXPLAIN {query}").fetchall())


def methods(database):
    found = "SELECT relname::text, amname::text FROM pg_class JOIN pg_am a ON a.oid = relam WHERE relname ~ '^zodb_'"
    return dict(database.sql(found))


@pytest.mark.parametrize("remedy", [("upgrade",), ("create", "Thing", "title")])
def test_an_old_index_is_pointed_out_and_replaced(connection, command, database, remedy):
    store(connection, **{f"o{n}": Thing(title=f"Item {n}") for n in range(300)})
    database.sql(f"CREATE INDEX {OLD_NAME} ON object_state {OLD_DEFINITION}")
    advice = re.compile(rf"{OLD_NAME} is an SP-GiST.*`pgjsonb-storaged index upgrade`")
    listing = run_command("index", "list", "--format", "json", "--dsn", database.dsn)
    assert OLD_NAME in [index["name"] for index in json.loads(listing.stdout)]
    assert advice.search(listing.stderr)
    assert advice.search(command("migrate", "--dry-run"))

    command("index", *remedy)
    assert methods(database) == {OLD_NAME: "hash"}
    for condition in "= 'Item 7'", "IN ('Item 7', 'Item 8')":
        assert OLD_NAME in plan(database, f"{LOOKUP} state->>'title' {condition}")
    assert "SP-GiST" not in command("migrate", "--dry-run")
    assert "No index needs" in command("index", "upgrade")


def test_an_upgrade_keeps_awkward_names_and_paths(daemon, command, database):
    create = """CREATE INDEX "zodb_ ""x;" ON object_state USING spgist ((state->'a''b'->>E'c\\\\'))"""
    database.sql(create)
    definition = "SELECT indexdef FROM pg_indexes WHERE indexname ~ '^zodb_'"
    before = database.value(definition)
    command("index", "upgrade")
    assert database.value(definition) == before.replace("spgist", "hash")


def test_a_long_value_adds_little_to_an_index_and_prefixes_are_served(connection, command, database):
    zoid = store(connection, it=Thing(title="needle"), **{f"o{n}": Thing(title=f"Item {n}") for n in range(300)})["it"]
    command("index", "create", "Thing", "title")
    printed = command("index", "create", "Thing", "title", "--type", "prefix")
    name, query = re.match(r"The index (\S+) serves:\n(.*)\n$", printed).groups()
    size = "SELECT sum(pg_relation_size(oid)) FROM pg_class WHERE relname ~ '^zodb_'"
    before = database.value(size)
    store(connection, long=Thing(title="".join(chr(0x10000 + n * 7919 % 0xF0000) for n in range(1 << 19))))
    assert database.value(size) - before <= 4 * 8192

    for each in query.replace("…", "need"), query.replace("LIKE '…%'", "BETWEEN 'n' AND 'o'"):
        assert database.sql(each) == [(zoid,)]
        assert name in plan(database, each) and "Index Cond" in plan(database, each)
