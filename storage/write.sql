-- Writes rows under the commit lock, if all that they rest on holds. It is one statement, since
-- each costs as much as a small row. All its parts see the tables as they were before it.
-- write.go says what the parameters are, and puts the two checks in their places.
--
-- With @inspected, users' triggers run without pgjsonb.writer, so that the tables' guards apply
-- to them. Our own three INSERTs must have passed their guards by then. So each waits for the
-- one above it, which makes PostgreSQL start all three before it writes the first row.
WITH head AS MATERIALIZED (
    SELECT last, pack_tid, loading,
           last < @tid AND NOT loading AND NOT EXISTS ({stale.sql}) AND NOT EXISTS ({garbage.sql}) AS holds
    FROM pgjsonb_database, (SELECT coalesce(max(tid), 0) AS last FROM transaction_log) AS log
), superseded AS (
    INSERT INTO object_history (superseded_by, zoid, tid, data_txn, state_size, creates_object, deleted, class_mod, class_name, state, refs, layout, raw)
    SELECT @tid, zoid, tid, data_txn, state_size, creates_object, deleted, class_mod, class_name, state, refs, layout, raw
    FROM object_state WHERE zoid = ANY(@zoids::bigint[])
        AND (SELECT CASE WHEN holds AND @inspected THEN set_config('pgjsonb.writer', 'off', true) = 'off' ELSE holds END FROM head)
    RETURNING tableoid
), written AS (
    INSERT INTO object_state (tid, zoid, data_txn, state_size, creates_object, deleted, class_mod, class_name, state, refs, layout, raw)
    SELECT @tid, zoid, nullif(data_txn, 0), state_size, true, deleted, class_mod, class_name, state, refs::bigint[], layout, raw
    FROM unnest(@zoids::bigint[], @data_txns::bigint[], @sizes::integer[], @deleted::boolean[],
                @class_mods::text[], @class_names::text[], @states::jsonb[], @refs::text[], @layouts::bytea[], @raws::bytea[])
        AS new (zoid, data_txn, state_size, deleted, class_mod, class_name, state, refs, layout, raw)
    WHERE (SELECT count(*) FROM superseded) >= 0 AND (SELECT holds FROM head)
    ON CONFLICT (zoid) DO UPDATE SET
        tid = excluded.tid, data_txn = excluded.data_txn, state_size = excluded.state_size, creates_object = false, deleted = excluded.deleted,
        class_mod = excluded.class_mod, class_name = excluded.class_name, state = excluded.state,
        refs = excluded.refs, layout = excluded.layout, raw = excluded.raw
    RETURNING creates_object
), logged AS ( -- with a transaction's last rows; PostgreSQL notifies at COMMIT
    INSERT INTO transaction_log (tid, prev_tid, oids, total_size, token, status, username, username_raw, description, description_raw, extension)
    SELECT @tid, last, @log_oids::bigint[], @log_size, @token, @status,
           @username, @username_raw, @description, @description_raw, coalesce(@extension::bytea, '')
    FROM head WHERE holds AND @log_oids::bigint[] IS NOT NULL AND (SELECT count(*) FROM written) >= 0
    RETURNING pg_notify(@channel, tid::text)
)
SELECT last, pack_tid, loading, holds,
    -- In this order, which starts the INSERTs from the last to the first.
    (SELECT count(*) FROM logged), (SELECT count(*) FROM written WHERE NOT creates_object), (SELECT count(*) FROM superseded),
    -- Whether a user's addition may have changed what was written, or could fail the COMMIT.
    EXISTS (
        SELECT FROM pg_trigger
        WHERE tgrelid = ANY (ARRAY['object_state'::regclass, 'object_history'::regclass, 'transaction_log'::regclass]::oid[]
                             || CASE WHEN @has_blobs THEN ARRAY['blob_state'::regclass, 'pgjsonb_blob_content'::regclass, 'pgjsonb_blob_chunk'::regclass]::oid[] END
                             || (SELECT tableoid FROM superseded LIMIT 1))
          AND tgtype & 20 <> 0 -- on INSERT or UPDATE
          AND tgenabled <> 'D' AND tgname NOT IN ('pgjsonb_guard', 'pgjsonb_guard_inserts') AND (tgrelid, tgname) <> ('blob_state'::regclass, 'release')
          -- A foreign key that only checks, and does so at once, needs no inspection.
          AND (NOT tgisinternal OR tgdeferrable
               OR tgfoid IN ('"RI_FKey_cascade_upd"'::regproc, '"RI_FKey_setnull_upd"'::regproc, '"RI_FKey_setdefault_upd"'::regproc)))
    OR EXISTS (
        SELECT FROM pg_rewrite
        WHERE ev_enabled <> 'D'
          AND ev_class = ANY (ARRAY['object_state'::regclass, 'object_history'::regclass, 'transaction_log'::regclass]::oid[]
                              || CASE WHEN @has_blobs THEN ARRAY['blob_state'::regclass, 'pgjsonb_blob_content'::regclass]::oid[] END))
FROM head
