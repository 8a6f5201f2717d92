-- A change made by hand gets no tid and reaches no client's cache, so it is refused.
-- The daemon's sessions set pgjsonb.writer. This stops mistakes; grants stop people.
CREATE FUNCTION pgjsonb_refuse() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION '% on % would corrupt the caches of ZODB clients: use `pgjsonb-storaged object set`, `object delete` or `pack`',
        TG_OP, TG_TABLE_NAME
        USING ERRCODE = 'object_not_in_prerequisite_state', HINT = 'Columns that you have added stay writable.';
END
$$;

-- Guards the columns that a table has now.
CREATE FUNCTION pgjsonb_guard(guarded regclass, model regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format(
        'CREATE TRIGGER pgjsonb_guard BEFORE UPDATE OF %s OR DELETE OR TRUNCATE ON %s FOR EACH STATEMENT '
        'WHEN (current_setting(''pgjsonb.writer'', true) IS DISTINCT FROM ''on'') EXECUTE FUNCTION pgjsonb_refuse()',
        (SELECT string_agg(quote_ident(attname), ', ') FROM pg_attribute
         WHERE attrelid = model AND attnum > 0 AND NOT attisdropped
           -- A partition takes the parent's list, which leaves out what users have added since.
           AND (guarded = model OR attnum = ANY (SELECT unnest(tgattr) FROM pg_trigger WHERE tgrelid = model AND tgname = 'pgjsonb_guard'))),
        guarded);
END
$$;

SELECT pgjsonb_guard(name, name) FROM unnest(ARRAY[
    'object_state', 'object_history', 'transaction_log', 'blob_state',
    'pgjsonb_database', 'pgjsonb_oid', 'pgjsonb_lease', 'pgjsonb_migration', 'pgjsonb_import',
    'pgjsonb_blob_content', 'pgjsonb_blob_chunk', 'pgjsonb_blob_owner', 'pgjsonb_thinned', 'pgjsonb_pack', 'pgjsonb_garbage'
]::regclass[]) AS name;
