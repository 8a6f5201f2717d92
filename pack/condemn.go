package pack

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// The step under the commit lock is cut off at lockBudget, and repeated with less to
// do. After lockTries it may take as long as it needs.
const (
	lockBudget = "50ms"
	lockTries  = 10
)

// Pending oids mean nothing to a vote until pgjsonb_pack.sweeping is set.
const proposeSQL = `
INSERT INTO pgjsonb_garbage (word, pending) SELECT word, bits FROM unreached
ON CONFLICT (word) DO UPDATE SET pending = excluded.pending`

// From here on every step is a lookup by key.
const lookupSettingsSQL = `SET work_mem = '1MB'; SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off`

// extendSQL takes out of the pending set what the commits after $1 wrote, what any
// of their revisions or those they superseded refer to, and all that this leads to.
// A pending object has not changed since the mark, unless one of these commits wrote it.
const extendSQL = `
WITH RECURSIVE written AS MATERIALIZED (
    SELECT DISTINCT unnest(oids) AS zoid FROM transaction_log WHERE tid > $1
), revision AS MATERIALIZED (
    SELECT zoid, (SELECT refs FROM object_state WHERE zoid = written.zoid) AS refs FROM written
    UNION ALL
    SELECT zoid, h.refs FROM written,
        LATERAL (SELECT refs FROM object_history WHERE zoid = written.zoid AND superseded_by > $1 OFFSET 0) AS h
), revived (zoid) AS (
    SELECT zoid FROM (SELECT zoid FROM written UNION SELECT unnest(refs) FROM revision) AS seed
    WHERE (SELECT (pending >> (zoid & 63)::int) & 1 = 1 FROM pgjsonb_garbage WHERE word = zoid >> 6)
    UNION
    SELECT ref FROM revived, unnest((SELECT refs FROM object_state WHERE zoid = revived.zoid)) AS ref
    WHERE (SELECT (pending >> (ref & 63)::int) & 1 = 1 FROM pgjsonb_garbage WHERE word = ref >> 6)
), spared AS (
    UPDATE pgjsonb_garbage g SET pending = pending & ~r.bits
    FROM (SELECT zoid >> 6 AS word, bit_or(1::bigint << (zoid & 63)::int) AS bits FROM revived GROUP BY 1) AS r
    WHERE g.word = r.word
), noted AS (
    INSERT INTO unreadable
    SELECT zoid FROM revision WHERE refs IS NULL
    UNION ALL
    SELECT zoid FROM revived WHERE (SELECT refs IS NULL FROM object_state WHERE zoid = revived.zoid)
)
SELECT coalesce(max(tid), 0) FROM transaction_log`

const (
	budgetSQL  = `SELECT set_config('statement_timeout', $1, true)`
	condemnSQL = `
UPDATE pgjsonb_pack SET sweeping = collect_garbage AND NOT EXISTS (SELECT FROM unreadable)
RETURNING collect_garbage, (SELECT min(zoid) FROM unreadable)`
)

// condemn closes the garbage to writers, less what they have revived since the
// commit that the mark saw.
func (r *run) condemn(ctx context.Context, seen zodb.TID) error {
	r.report(Extending, 65)
	if _, err := r.conn.Exec(ctx, proposeSQL+";"+lookupSettingsSQL); err != nil {
		return fmt.Errorf("list the garbage: %w", err)
	}
	for try := 1; ; try++ {
		for range 2 { // the second time for what came during the first, so that little is left for the lock
			if err := r.conn.QueryRow(ctx, extendSQL, int64(seen)).Scan(&seen); err != nil {
				return fmt.Errorf("follow recent commits: %w", err)
			}
		}
		budget := lockBudget
		if try == lockTries {
			budget = "0"
		}
		r.report(Condemning, 70)
		if err := r.refuseAdditions(ctx); err != nil { // again, since marking takes long
			return err
		}
		var (
			allowed    bool
			unreadable *int64
		)
		err := r.lockedBatch(ctx, func(batch *pgx.Batch) {
			batch.Queue(budgetSQL, budget)
			batch.Queue(extendSQL, int64(seen))
			batch.Queue(budgetSQL, "0")
			batch.Queue(condemnSQL).QueryRow(func(row pgx.Row) error { return row.Scan(&allowed, &unreadable) })
		})
		switch {
		case (pg.Code(err) == pg.QueryCanceled || pg.Code(err) == pg.Deadlock) && ctx.Err() == nil && try < lockTries:
			continue
		case err != nil:
			return fmt.Errorf("condemn the garbage: %w", err)
		case unreadable != nil:
			r.noteUnreadable(*unreadable)
		case !allowed:
			r.note("no garbage was collected: it was turned off meanwhile")
		}
		return nil
	}
}
