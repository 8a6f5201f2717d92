package storage

import (
	"bytes"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// A version is an object's whole content at some point, as undo compares it.
type version struct {
	tid     zodb.TID // zero if it is not a stored revision
	created bool
	record  []byte // nil if the object does not exist
	blobSum []byte // nil if it has no blob
}

func (v version) same(other version) bool {
	return (v.record == nil) == (other.record == nil) && bytes.Equal(v.record, other.record) && bytes.Equal(v.blobSum, other.blobSum)
}

const versionsSQL = `
SELECT wanted.n - 1, r.creates_object, (SELECT checksum FROM blob_state WHERE zoid = wanted.zoid AND tid = r.tid),
       r.tid, 0::bigint, r.deleted, r.class_mod, r.class_name, CASE WHEN r.raw IS NULL THEN r.state END, r.layout, r.raw
FROM unnest($1::bigint[]) WITH ORDINALITY AS wanted (zoid, n)
CROSS JOIN LATERAL (
    (SELECT tid, creates_object, deleted, class_mod, class_name, state, layout, raw
     FROM object_state WHERE zoid = wanted.zoid AND tid < $2)
    UNION ALL
    (SELECT tid, creates_object, deleted, class_mod, class_name, state, layout, raw
     FROM object_history WHERE zoid = wanted.zoid AND superseded_by >= $2 ORDER BY superseded_by LIMIT 1)
    LIMIT 1
) AS r
WHERE r.tid < $2`

// queueVersions asks for each object's version just before a tid.
func queueVersions(batch *pgx.Batch, oids []zodb.OID, before zodb.TID, versions *[]version) {
	*versions = make([]version, len(oids))
	batch.Queue(versionsSQL, pg.Zoids(oids), bigint(before)).Query(func(rows pgx.Rows) (err error) {
		for rows.Next() {
			var (
				i        int
				v        version
				revision revisionRow
			)
			if err := rows.Scan(append([]any{&i, &v.created, &v.blobSum}, revision.scanTargets()...)...); err != nil {
				return err
			}
			v.record, err = revision.data(oids[i])
			if err != nil {
				return err
			}
			v.tid = revision.tid
			(*versions)[i] = v
		}
		return rows.Err()
	})
}
