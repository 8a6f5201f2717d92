"""query, index and view."""

import csv
import datetime as dt
import io
import json
import os
import re

import pytest
from sql_things import Thing, store

pytestmark = pytest.mark.client("shim")

HOSTILE = "x'); DROP TABLE object_state; --\\\"%s"


def test_query_prints_each_format_and_text_stays_text(daemon, command):
    sql = r"""SELECT E'=1+1' AS "@f", -5 AS n, NULL AS nothing, '{"a": 1}'::jsonb AS j, E'a\x1b[2J\n' AS t, true AS b"""
    assert json.loads(command("query", sql, "--format", "json")) == [
        {"@f": "=1+1", "n": -5, "nothing": None, "j": {"a": 1}, "t": "a\x1b[2J\n", "b": True}
    ]
    header, row = csv.reader(io.StringIO(command("query", sql, "--format", "csv")))
    assert (header[0], row[:3]) == ("'@f", ["'=1+1", "-5", ""])
    table = command("query", sql)
    assert r"a\x1b[2J\n" in table and len(table.splitlines()) == 2
    assert json.loads(command("query", "SELECT 1 WHERE false", "--format", "json")) == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_query_reads_a_file_as_an_editor_saved_it(daemon, command, tmp_path, encoding):
    (tmp_path / "q.sql").write_text("SELECT 'é' AS e;\r\n", encoding)
    with (tmp_path / "q.sql").open() as file:
        assert command("query", "-", stdin=file).split() == ["e", "é"]


def test_query_cannot_write(connection, command, database):
    store(connection, thing=Thing())
    for sql in (
        "DELETE FROM object_state",
        "COMMIT; DELETE FROM object_state",
        "DO $$ BEGIN COMMIT; DROP TABLE blob_state CASCADE; END $$",
        "DO $$ BEGIN SET TRANSACTION READ WRITE; DROP TABLE blob_state CASCADE; END $$",
    ):
        command("query", sql, status=1)
    assert database.sql("SELECT count(*), to_regclass('blob_state')::text FROM object_state") == [(2, "blob_state")]
    assert "object set" in command("query", "UPDATE object_state SET state = NULL", status=1)


@pytest.mark.parametrize(
    ("kind", "value"), [("text", "needle"), ("number", 5), ("time", dt.date(2026, 1, 1)), ("fulltext", ["needles"])]
)
def test_an_index_serves_the_query_that_it_prints_and_fails_no_commit(connection, command, database, kind, value):
    zoid = store(connection, it=Thing(**{HOSTILE: {"b": value}}), **{f"o{n}": Thing() for n in range(300)})["it"]
    printed = command("index", "create", "Thing", f"{HOSTILE}/b", "--type", kind, "--language", "english")
    name, query = re.match(r"The index (\S+) serves:\n(.*)\n$", printed).groups()
    with database.connect() as sql:
        query = query.replace("…", "needle")
        assert sql.execute(query).fetchall() == [(zoid,)]
        sql.execute("SET enable_seqscan = off")
        assert name in str(sql.execute(f"EXPLAIN {query}").fetchall())

    noise = " ".join(os.urandom(8).hex() for _ in range(100_000))
    for awkward in noise, int.from_bytes(os.urandom(4000), "big"), None, {"@dt": 1}, b"\xff":
        store(connection, other=Thing(**{HOSTILE: {"b": awkward}}))
    [listed] = [x for x in json.loads(command("index", "list", "--format", "json")) if x["name"] == name]
    assert listed["valid"] and listed["bytes"] > 0
    command("index", "drop", name)
    assert "there is no index" in command("index", "drop", name, status=1)


def test_the_default_indexes_go_and_come_back_and_the_daemons_own_stay(daemon, command, database):
    indexes = "SELECT indexdef FROM pg_indexes WHERE tablename = 'object_state' ORDER BY 1"
    before = database.sql(indexes)
    command("index", "drop", "--defaults")
    assert len(database.sql(indexes)) == len(before) - 3
    assert "needs" in command("index", "drop", "object_state_pkey", status=1)
    command("index", "create", "--defaults")
    assert database.sql(indexes) == before


def test_a_view_has_a_typed_column_for_each_attribute(connection, command, database):
    born = dt.datetime(2020, 1, 1, tzinfo=dt.timezone.utc)
    full = Thing(n=1, born=born, ok=True, mixed=1, zoid="mine", **{HOSTILE: "text"})
    zoid = store(connection, full=full, bare=Thing(n=None, mixed="a"))["full"]
    command("view", "create", "sql_things.Thing")
    with database.connect() as sql:
        cursor = sql.execute(f"SELECT * FROM thing WHERE zoid = {zoid}")
        row = dict(zip([column.name for column in cursor.description], cursor.fetchone(), strict=True))
    del row["tid"]
    assert row == {"zoid": zoid, "n": 1, "born": born, "ok": True, "mixed": 1, "zoid_2": "mine", HOSTILE: "text"}
    assert "--replace" in command("view", "create", "Thing", status=1)
    command("view", "create", "Thing", "--replace")
    assert "something else" in command("view", "create", "Thing", "--replace", "--name", "object_state", status=1)
    assert "no object of class" in command("view", "create", HOSTILE, status=1)
