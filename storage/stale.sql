-- The preconditions that do not hold, each by its position and with what the object is now.
-- The last column says whether a rollback stored that revision. Only one with a data_txn can be such,
-- and a predicted merge with one of those fails, so that the vote looks for itself.
-- LIMIT makes each a lookup by key, whatever the statistics say.
-- The subquery in WHERE has none, so that it fails for an object with two rows.
SELECT expected.n - 1, coalesce(found.tid, 0), coalesce(found.deleted, false), coalesce(found.class_mod, ''), coalesce(found.class_name, ''),
       found.data_txn IS NOT NULL AND EXISTS (SELECT FROM transaction_log WHERE tid = found.tid AND extension = @rollback_mark::bytea OFFSET 0)
FROM unnest(@expected_zoids::bigint[], @expected_serials::bigint[], @must_exist::boolean[], @merging::boolean[])
    WITH ORDINALITY AS expected (zoid, serial, must_exist, merging, n)
LEFT JOIN LATERAL (SELECT tid, data_txn, deleted, class_mod, class_name FROM object_state WHERE zoid = expected.zoid LIMIT 1) AS found ON true
WHERE coalesce((SELECT tid <> expected.serial OR expected.merging AND data_txn IS NOT NULL FROM object_state WHERE zoid = expected.zoid),
               expected.must_exist)
