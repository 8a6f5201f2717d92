package pack

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// Commits wait while pack holds the commit lock, so that step has a timeout. After a
// timeout, pack catches up without the lock and tries again. The last try has no timeout.
const (
	lockedStepTimeout = "50ms"
	lockTries         = 10
)

// listPendingSQL records the unreachable oids as pending. Votes ignore them until
// pgjsonb_pack.sweeping is set.
const listPendingSQL = `
INSERT INTO pgjsonb_garbage (word, pending) SELECT word, bits FROM unreached
ON CONFLICT (word) DO UPDATE SET pending = excluded.pending`

// From here on every step is a lookup by key.
const lookupSettingsSQL = `SET work_mem = '1MB'; SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off`

// spareRevivedSQL takes out of the pending set the objects that commits after $1 have
// made reachable again:
//
//   - those that the commits wrote,
//   - those that their revisions, or the revisions they superseded, refer to,
//   - and all that can be reached from these.
//
// It can follow a pending object's current references, because that object has not
// changed since the mark unless one of these commits wrote it. It returns the last tid.
const spareRevivedSQL = `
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
	timeoutSQL = `SELECT set_config('statement_timeout', $1, true)`
	condemnSQL = `
UPDATE pgjsonb_pack SET sweeping = collect_garbage AND NOT EXISTS (SELECT FROM unreadable)
RETURNING collect_garbage, (SELECT min(zoid) FROM unreadable)`
)

// condemn makes the list of garbage final, so that votes check against it. First it
// spares the objects that have become reachable since seen, the last commit that mark saw.
func (r *run) condemn(ctx context.Context, seen zodb.TID) error {
	r.report(Extending, 65)
	if _, err := r.conn.Exec(ctx, listPendingSQL+";"+lookupSettingsSQL); err != nil {
		return fmt.Errorf("list the garbage: %w", err)
	}
	for try := 1; ; try++ {
		// The second pass covers the commits made during the first, which leaves
		// little to do under the lock.
		for range 2 {
			if err := r.conn.QueryRow(ctx, spareRevivedSQL, int64(seen)).Scan(&seen); err != nil {
				return fmt.Errorf("follow recent commits: %w", err)
			}
		}
		timeout := lockedStepTimeout
		if try == lockTries {
			timeout = "0"
		}
		r.report(Condemning, 70)
		if err := r.refuseUnsafeAdditions(ctx); err != nil { // again, since marking takes long
			return err
		}
		var (
			allowed    bool
			unreadable *int64
		)
		err := r.underCommitLock(ctx, func(batch *pgx.Batch) {
			batch.Queue(timeoutSQL, timeout)
			batch.Queue(spareRevivedSQL, int64(seen))
			batch.Queue(timeoutSQL, "0")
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
