"""The accessors and views of schema zodb, with Python as the oracle."""

import datetime as dt
import json
from decimal import Decimal

import psycopg
import pytest
import pytz
from DateTime import DateTime
from persistent.TimeStamp import TimeStamp
from sql_things import Thing, store
from ZODB.blob import Blob
from ZODB.utils import p64, u64

pytestmark = pytest.mark.client("shim")

NOON = dt.datetime(2024, 7, 1, 12, 30, 15, 5)
UTC = dt.timezone.utc
TIMES = [
    NOON.replace(tzinfo=UTC),
    NOON.replace(tzinfo=dt.timezone(-dt.timedelta(hours=23, minutes=1, seconds=2))),
    pytz.timezone("America/St_Johns").localize(NOON),
    dt.datetime(999, 1, 2, tzinfo=UTC),
]
ACCESSORS = "as_text", "as_number", "as_time", "as_bytes", "as_zoid"


def test_each_accessor_gives_its_own_type_and_null_for_the_others(connection, database):
    target = Thing()
    cases = [
        *((value, "as_time", value) for value in TIMES),
        (NOON, "as_time", NOON.replace(tzinfo=UTC)),
        (NOON.date(), "as_time", dt.datetime(2024, 7, 1, tzinfo=UTC)),
        (DateTime("2024/07/01 12:30:15 Europe/Vienna"), "as_time", dt.datetime(2024, 7, 1, 10, 30, 15, tzinfo=UTC)),
        *((value, "as_number", Decimal(str(value))) for value in (7, -1.5, 10**30, Decimal("1.50E+9"), float("inf"))),
        ("2024-07-01", "as_text", "2024-07-01"),
        (b"\xff\0", "as_bytes", b"\xff\0"),
        (target, "as_zoid", 1),
        *(
            (value, None, None)
            for value in (None, True, [1], (1,), {"@dt": "x"}, 10**2000, Decimal("sNaN"), dt.time(1))
        ),
    ]
    store(connection, target=target)
    zoid = store(connection, thing=Thing(values=[value for value, _, _ in cases]))["thing"]
    columns = ", ".join(f"zodb.{name}(value)" for name in ACCESSORS)
    with database.connect() as sql:
        sql.execute("SET TimeZone = 'Asia/Tokyo'")
        values = "object_state, jsonb_array_elements(state->'values')"
        rows = sql.execute(f"SELECT {columns} FROM {values} WHERE zoid = {zoid}").fetchall()
    assert rows == [tuple(want if name == accessor else None for name in ACCESSORS) for _, accessor, want in cases]


def test_malformed_markers_give_null(database, daemon):
    for marker in "@dt", "@date", "@bi", "@dec", "@b", "@ref":
        for value in "2024-13-45T99:00:00", "é=", 5, None, [], "1e9999999":
            if (marker, value) not in [("@bi", 5), ("@dec", 5)]:
                columns = ", ".join(f"zodb.{name}(v)" for name in ACCESSORS)
                row = database.sql(f"SELECT {columns} FROM (SELECT %s::jsonb AS v) s", json.dumps({marker: value}))
                assert row == [(None,) * len(ACCESSORS)], (marker, value)


def test_tids_and_times_convert_as_in_zodb(database, daemon):
    for moment in (
        dt.datetime(1900, 1, 1),
        dt.datetime(2024, 2, 29, 23, 59, 59, 999999),
        NOON,
        dt.datetime(2999, 12, 31),
    ):
        tid = u64(TimeStamp(*moment.timetuple()[:5], moment.second + moment.microsecond / 1e6).raw())
        assert database.value("SELECT zodb.tid_to_time(%s)", tid) == moment.replace(tzinfo=UTC)
        assert abs(database.value("SELECT zodb.time_to_tid(%s)", moment.replace(tzinfo=UTC)) - tid) <= 1


def test_leaves_name_each_value_by_a_path_that_leads_to_it(connection, database):
    zoid = store(connection, it=Thing(a={"b": [1, ("x", TIMES[0])]}, other=Thing(), empty=[], raw=b"\xff"))["it"]
    rows = database.sql(
        "SELECT path, type, coalesce(text_value, number_value::text, zoid_value::text), time_value,"
        " state #> path = value"
        " FROM object_state, zodb.leaves(state) WHERE zoid = %s ORDER BY 1",
        zoid,
    )
    assert rows == [
        (["a", "b", "0"], "number", "1", None, True),
        (["a", "b", "1", "@t", "0"], "text", "x", None, True),
        (["a", "b", "1", "@t", "1"], "time", None, TIMES[0], True),
        (["empty"], "list", None, None, True),
        (["other"], "reference", str(u64(connection.root.it.other._p_oid)), None, True),
        (["raw"], "bytes", None, None, True),
    ]


def test_the_documented_questions_work_as_written_and_containment_uses_its_index(connection, database):
    author = Thing()
    report = Thing(title="Annual Report", author=author, created=dt.datetime(2025, 3, 1, tzinfo=UTC), tags=["a"])
    zoid = store(connection, report=report, old=Thing(title="Old", created=TIMES[0]))["report"]
    contains = [
        'state @> \'{"title": "Annual Report"}\'',
        f"""state @> '{{"author": {{"@ref": "{author._p_oid.hex()}"}}}}'""",
    ]
    others = [
        "class_name = 'Thing' AND state->>'title' = 'Annual Report'",
        "(state->'created'->>'@dt')::timestamptz > '2025-01-01'",
        """state @? '$.tags[*] ? (@ == "a")'""",
    ]
    with database.connect() as sql:
        sql.execute("SET enable_seqscan = off")
        for condition in contains + others:
            query = f"SELECT zoid FROM object_state WHERE {condition}"
            assert sql.execute(query).fetchall() == [(zoid,)]
            assert condition in others or "object_state_state_idx" in str(sql.execute(f"EXPLAIN {query}").fetchall())


def test_the_views_tell_of_sizes_commits_revisions_and_blobs(connection, database):
    thing, blob = Thing(n=1, title="t"), Blob(b"old")
    zoids = store(connection, thing=thing, blob=blob, other=Thing(n="one"))
    thing.n = 2
    with blob.open("w") as file:
        file.write(b"newer")
    connection.transaction_manager.get().user = "zoë"
    connection.transaction_manager.commit()
    storage = connection.db().storage

    sizes = sum(len(storage.load(p64(zoids[name]))[0]) for name in ("thing", "other"))
    assert database.sql("SELECT objects, bytes FROM zodb.class_sizes WHERE class_name = 'Thing'") == [(2, sizes)]
    [(user, objects, at)] = database.sql("SELECT username, objects, committed_at FROM zodb.transactions LIMIT 1")
    assert (user, objects, at.timestamp()) == ("zoë", 2, pytest.approx(thing._p_mtime, abs=1e-4))
    revisions = "SELECT state->'n', superseded_by IS NULL FROM zodb.revisions WHERE zoid = %s ORDER BY tid"
    assert database.sql(revisions, zoids["thing"]) == [(1, False), (2, True)]
    assert database.sql("SELECT blob_size, is_current FROM zodb.blob_history ORDER BY tid") == [(3, False), (5, True)]
    attributes = database.sql("SELECT attribute, type, objects FROM zodb.class_attributes WHERE class_name = 'Thing'")
    assert set(attributes) == {("n", "number", 1), ("n", "text", 1), ("title", "text", 1)}


def test_changes_by_hand_are_refused_but_own_columns_are_not(connection, database):
    thing = Thing(title="first")
    zoid = store(connection, thing=thing)["thing"]
    partition = database.value("SELECT min(name) FROM pgjsonb_partition")
    with database.connect(guarded=True) as sql:
        sql.execute(
            "ALTER TABLE object_state ADD mark text, ADD title text GENERATED ALWAYS AS (state->>'title') STORED"
        )
        sql.execute("UPDATE object_state SET mark = 'seen'")
        tables = "object_state", "object_history", partition, "transaction_log", "blob_state"
        for statement in "UPDATE {} SET tid = tid + 1", "DELETE FROM {}", "TRUNCATE {}":
            for table in tables:
                with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="object set"):
                    sql.execute(statement.format(table))
        unguarded = """SELECT relname FROM pg_class c
                       WHERE relkind IN ('r', 'p') AND relnamespace = 'public'::regnamespace
                       AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname = 'pgjsonb_guard')"""
        assert sql.execute(unguarded).fetchall() == []
    thing.title = "second"
    connection.transaction_manager.commit()
    assert database.sql("SELECT mark, title FROM object_state WHERE zoid = %s", zoid) == [("seen", "second")]
