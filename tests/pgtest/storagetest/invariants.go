package storagetest

import (
	"github.com/stretchr/testify/assert"

	"pgjsonb-storaged/internal/pg"
)

const revisionsSQL = `
WITH revision AS (
    SELECT zoid, tid, NULL::bigint AS superseded_by FROM object_state
    UNION ALL SELECT zoid, tid, superseded_by FROM object_history
)`

// Each query counts the rows that break a rule.
var invariants = map[string]string{
	"every revision is in its transaction's log row": revisionsSQL + `
		SELECT count(*) FROM (SELECT zoid, tid FROM revision EXCEPT SELECT unnest(oids), tid FROM transaction_log) AS unlogged`,
	"an object's revisions follow one another": revisionsSQL + `
		SELECT count(*) FROM (SELECT *, lead(tid) OVER (PARTITION BY zoid ORDER BY tid) AS next FROM revision) AS r
		WHERE superseded_by > (SELECT pack_tid FROM pgjsonb_database) AND superseded_by IS DISTINCT FROM next`,
	"the log is unbroken after the pack tid": `
		SELECT count(*) FROM (SELECT prev_tid, lag(tid, 1, 0::bigint) OVER (ORDER BY tid) AS before FROM transaction_log) AS l
		WHERE prev_tid > (SELECT pack_tid FROM pgjsonb_database) AND prev_tid <> before`,
	"every blob has its revision": revisionsSQL + `
		SELECT count(*) FROM (SELECT zoid, tid FROM blob_state EXCEPT SELECT zoid, tid FROM revision) AS orphaned`,
	"no blob uses a key that cleanup may have deleted": `
		SELECT count(*) FROM blob_state JOIN pgjsonb_blob_content ON key IN (s3_key, chunk_key) WHERE state IN ('uploading', 'doomed')`,
	"nothing that stays refers to an object that pack removed": `
		SELECT count(*) FROM (SELECT zoid, refs FROM object_state UNION ALL SELECT zoid, refs FROM object_history) AS r, unnest(refs) AS ref
		WHERE (SELECT (removed >> (ref & 63)::int) & 1 = 1 FROM pgjsonb_garbage WHERE word = ref >> 6)
		  AND NOT EXISTS (SELECT FROM pgjsonb_garbage WHERE word = zoid >> 6 AND (pending >> (zoid & 63)::int) & 1 = 1)`,
	"no stored oid can be issued": `
		SELECT count(*) FROM object_state WHERE zoid > (SELECT last_oid FROM pgjsonb_oid) AND zoid < ` + pg.UncountedOIDsSQL,
	"the pack tid is not past the last tid": `
		SELECT count(*) FROM pgjsonb_database WHERE pack_tid > (SELECT coalesce(max(tid), 0) FROM transaction_log)`,
}

func (d *Database) checkInvariants() {
	for rule, sql := range invariants {
		assert.Zero(d.t, d.Int(sql), "rows that break the rule: "+rule)
	}
}
