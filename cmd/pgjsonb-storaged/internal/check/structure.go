package check

import (
	"context"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// keptSQL defines the tables that the rules use. kept leaves out the revisions that were
// superseded by the pack tid, since a pack may be halfway through removing them.
const keptSQL = `
WITH every AS NOT MATERIALIZED (
    SELECT zoid, tid, NULL::bigint AS superseded_by, class_mod, class_name FROM object_state
    UNION ALL
    SELECT zoid, tid, superseded_by, class_mod, class_name FROM object_history
), kept AS NOT MATERIALIZED (
    SELECT * FROM every WHERE superseded_by IS NULL OR superseded_by > (SELECT pack_tid FROM pgjsonb_database)
), logged AS NOT MATERIALIZED (
    SELECT unnest(oids) AS zoid, tid FROM transaction_log
)`

// Each query finds the revisions that break a rule.
var rules = []struct {
	kind, detail string
	damage       bool
	sql          string
}{
	{
		Log, "no transaction in the log wrote this revision", true,
		`SELECT zoid, tid FROM kept k WHERE NOT EXISTS (SELECT FROM logged l WHERE (l.zoid, l.tid) = (k.zoid, k.tid))`,
	},
	{
		Log, "the log lists this revision, and it is missing", true,
		`SELECT zoid, tid FROM logged l WHERE tid > (SELECT pack_tid FROM pgjsonb_database) AND NOT EXISTS (SELECT FROM kept k WHERE (l.zoid, l.tid) = (k.zoid, k.tid))`,
	},
	{
		Log, "the revision does not end where the object's next one begins", true,
		`SELECT zoid, tid FROM (SELECT zoid, tid, superseded_by, lead(tid) OVER (PARTITION BY zoid ORDER BY tid) AS next FROM kept) AS r
		 WHERE superseded_by IS DISTINCT FROM next`,
	},
	{
		Dangling, "the root object is missing", true,
		`SELECT 0::bigint, max(tid) FROM transaction_log HAVING count(*) > 0 AND NOT EXISTS (SELECT FROM object_state WHERE zoid = 0 AND NOT deleted)`,
	},
	{
		MissingBlob, "the blob's record has no bytes", true,
		`SELECT zoid, tid FROM kept k WHERE (class_mod, class_name) = ('ZODB.blob', 'Blob')
		 AND NOT EXISTS (SELECT FROM blob_state b WHERE (b.zoid, b.tid) = (k.zoid, k.tid))`,
	},
	{
		OrphanedBlob, "the blob's bytes have no record", false,
		`SELECT zoid, tid FROM blob_state b WHERE NOT EXISTS (SELECT FROM every r WHERE (b.zoid, b.tid) = (r.zoid, r.tid))`,
	},
}

const gapsSQL = `
SELECT tid, prev_tid FROM (SELECT tid, prev_tid, lag(tid, 1, 0::bigint) OVER (ORDER BY tid) AS before FROM transaction_log) AS l
WHERE prev_tid <> before AND prev_tid > (SELECT pack_tid FROM pgjsonb_database)`

// structure checks that the tables agree with each other.
func (c *checker) structure(ctx context.Context) error {
	c.progress("checking the log", 0, 0)
	if _, err := c.tx.Exec(ctx, pg.WholeJoinsSQL); err != nil {
		return err
	}
	var (
		zoid      int64
		tid, prev zodb.TID
	)
	for _, rule := range rules {
		err := c.each(ctx, keptSQL+rule.sql, nil, []any{&zoid, &tid}, func() error {
			c.found(rule.kind, rule.damage, zoid, tid, "%s", rule.detail)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return c.each(ctx, gapsSQL, nil, []any{&tid, &prev}, func() error {
		c.add(Finding{Kind: Log, Damage: true, TID: tid.String(), Detail: "the transaction before it, " + prev.String() + ", is missing from the log"})
		return nil
	})
}
