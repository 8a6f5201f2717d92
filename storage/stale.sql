-- The preconditions that do not hold, each by its position and with what the object is now.
-- LIMIT makes each a lookup by key, whatever the statistics say.
-- The subquery in WHERE has none, so that it fails for an object with two rows.
SELECT expected.n - 1, coalesce(found.tid, 0), coalesce(found.deleted, false), coalesce(found.class_mod, ''), coalesce(found.class_name, '')
FROM unnest(@expected_zoids::bigint[], @expected_serials::bigint[], @must_exist::boolean[]) WITH ORDINALITY AS expected (zoid, serial, must_exist, n)
LEFT JOIN LATERAL (SELECT tid, deleted, class_mod, class_name FROM object_state WHERE zoid = expected.zoid LIMIT 1) AS found ON true
WHERE coalesce((SELECT tid FROM object_state WHERE zoid = expected.zoid) <> expected.serial, expected.must_exist)
