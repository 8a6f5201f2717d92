"""An import into tables that a user has added to."""

import pytest

pytestmark = pytest.mark.client("shim")

DROP_A_ROW = """
CREATE FUNCTION theirs() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN RETURN CASE WHEN NEW.zoid <> 1 THEN NEW END; END $$;
CREATE TRIGGER theirs BEFORE INSERT ON object_state FOR EACH ROW EXECUTE FUNCTION theirs()"""


def test_a_bulk_load_refuses_a_trigger_until_it_is_disabled(site, target, start_daemon, database):
    start_daemon().stop()  # which makes the tables
    database.sql(DROP_A_ROW)
    assert "trigger theirs on object_state" in target.refuse("import", site)
    assert database.sql("SELECT loading FROM pgjsonb_database") == [(False,)]

    database.sql("ALTER TABLE object_state DISABLE TRIGGER theirs")
    target.load(site)
    target.succeed("verify", site)
