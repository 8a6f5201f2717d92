-- A row added by hand is refused as a changed one is. COPY and MERGE fire this trigger too.
-- pg_restore makes triggers after it has loaded the rows, and logical replication fires none.
CREATE FUNCTION pgjsonb_guard_inserts(guarded regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format(
        'CREATE TRIGGER pgjsonb_guard_inserts BEFORE INSERT ON %s FOR EACH STATEMENT '
        'WHEN (current_setting(''pgjsonb.writer'', true) IS DISTINCT FROM ''on'') EXECUTE FUNCTION pgjsonb_refuse()',
        guarded);
END
$$;

-- Guards a table against new rows, and the columns that it has now against changes.
-- pgjsonb_cover calls it for each new partition, whichever release the daemon is of.
CREATE OR REPLACE FUNCTION pgjsonb_guard(guarded regclass, model regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    model_owner regrole := (SELECT relowner FROM pg_class WHERE oid = model);
BEGIN
    EXECUTE format(
        'CREATE TRIGGER pgjsonb_guard BEFORE UPDATE OF %s OR DELETE OR TRUNCATE ON %s FOR EACH STATEMENT '
        'WHEN (current_setting(''pgjsonb.writer'', true) IS DISTINCT FROM ''on'') EXECUTE FUNCTION pgjsonb_refuse()',
        (SELECT string_agg(quote_ident(attname), ', ') FROM pg_attribute
         WHERE attrelid = model AND attnum > 0 AND NOT attisdropped
           -- A partition takes the parent's list, which leaves out what users have added since.
           AND (guarded = model OR attnum = ANY (SELECT unnest(tgattr) FROM pg_trigger WHERE tgrelid = model AND tgname = 'pgjsonb_guard'))),
        guarded);
    PERFORM pgjsonb_guard_inserts(guarded);

    -- The daemon must be able to drop a partition that an administrator's command has made.
    BEGIN
        EXECUTE format('ALTER TABLE %s OWNER TO %s', guarded, model_owner);
    EXCEPTION WHEN insufficient_privilege THEN
        NULL; -- it stays with the role that made it
    END;
END
$$;

SELECT pgjsonb_guard_inserts(name) FROM unnest(ARRAY[
    'object_state', 'object_history', 'transaction_log', 'blob_state',
    'pgjsonb_database', 'pgjsonb_oid', 'pgjsonb_lease', 'pgjsonb_migration', 'pgjsonb_import',
    'pgjsonb_blob_content', 'pgjsonb_blob_chunk', 'pgjsonb_blob_owner', 'pgjsonb_thinned', 'pgjsonb_pack', 'pgjsonb_garbage'
]::regclass[]) AS name;

-- object_history is locked by now, so no partition can be made that this list misses.
SELECT pgjsonb_guard_inserts(relation) FROM pgjsonb_partition;
