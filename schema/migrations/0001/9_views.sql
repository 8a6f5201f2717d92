CREATE VIEW zodb.class_sizes AS
SELECT class_mod, class_name, count(*) AS objects, sum(state_size) AS bytes
FROM object_state WHERE NOT deleted GROUP BY class_mod, class_name ORDER BY bytes DESC;

CREATE VIEW zodb.transactions AS
SELECT tid, zodb.tid_to_time(tid) AS committed_at, username, description, cardinality(oids) AS objects, total_size AS bytes, oids AS zoids
FROM transaction_log ORDER BY tid DESC;

CREATE VIEW zodb.revisions AS
SELECT r.zoid, r.tid, zodb.tid_to_time(r.tid) AS committed_at, r.superseded_by, l.username, l.description,
       r.deleted, r.class_mod, r.class_name, r.state, r.state_size, r.refs
FROM (
    SELECT zoid, tid, NULL::bigint AS superseded_by, deleted, class_mod, class_name, state, state_size, refs FROM object_state
    UNION ALL
    SELECT zoid, tid, superseded_by, deleted, class_mod, class_name, state, state_size, refs FROM object_history
) AS r
LEFT JOIN transaction_log l ON l.tid = r.tid;

CREATE VIEW zodb.blob_history AS
SELECT b.zoid, b.tid, zodb.tid_to_time(b.tid) AS committed_at, b.blob_size, encode(b.checksum, 'hex') AS sha256, b.s3_key,
       EXISTS (SELECT FROM object_state s WHERE s.zoid = b.zoid AND s.tid = b.tid) AS is_current
FROM blob_state b;

CREATE VIEW zodb.class_attributes AS
SELECT s.class_mod, s.class_name, a.key AS attribute, zodb.type_of(a.value) AS type, count(*) AS objects
FROM object_state s,
     jsonb_each(CASE WHEN zodb.type_of(s.state) = 'mapping' AND NOT s.state ?| '{@kv,@children,@d}' THEN s.state END) AS a
GROUP BY 1, 2, 3, 4;
