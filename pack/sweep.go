package pack

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/invalidation"
)

// wordsPerBatch bounds one transaction of the sweep, at up to 64 objects for each word.
// It is small because the next commit has to flush that transaction's WAL.
const wordsPerBatch = 64

const (
	sweepStateSQL = `SELECT sweeping, (SELECT count(*) FROM pgjsonb_garbage WHERE pending <> 0) FROM pgjsonb_pack`
	nextWordsSQL  = `SELECT ARRAY(SELECT word FROM pgjsonb_garbage WHERE word > $1 AND pending <> 0 ORDER BY word LIMIT $2)`
	// A commit may bring condemned objects back. This lock waits for one that is doing so,
	// and keeps the next out, so that the list is still true when its objects are deleted.
	lockGarbageSQL = `LOCK TABLE pgjsonb_garbage IN ROW EXCLUSIVE MODE`
	condemnedSQL   = `
SELECT ARRAY(SELECT word * 64 + bit FROM pgjsonb_garbage, generate_series(0, 63) AS bit WHERE word = ANY($1) AND (pending >> bit) & 1 = 1)`
	// The objects' older revisions went before they were condemned.
	sweepSQL = `
WITH objects AS (
    DELETE FROM object_state WHERE zoid = ANY($2) RETURNING state_size
), blobs AS (
    DELETE FROM blob_state WHERE zoid = ANY($2) RETURNING blob_size
), moved AS (
    UPDATE pgjsonb_garbage SET removed = removed | pending, pending = 0 WHERE word = ANY($1)
)
SELECT (SELECT count(*) FROM objects), (SELECT count(*) FROM blobs),
       ((SELECT coalesce(sum(state_size), 0) FROM objects) + (SELECT coalesce(sum(blob_size), 0) FROM blobs))::bigint`
	unsweptSQL  = `SELECT EXISTS (SELECT FROM object_state WHERE zoid = ANY($1)) OR EXISTS (SELECT FROM blob_state WHERE zoid = ANY($1))`
	endSweepSQL = `
UPDATE pgjsonb_garbage SET pending = 0 WHERE pending <> 0;
UPDATE pgjsonb_pack SET sweeping = false WHERE sweeping;
RESET work_mem; RESET enable_seqscan; RESET enable_hashjoin; RESET enable_mergejoin`
)

// resume finishes the sweep of a pack that was killed. If that pack had only listed
// its garbage and not yet condemned it, the list is discarded.
func (r *run) resume(ctx context.Context) error {
	if _, err := r.conn.Exec(ctx, lookupSettingsSQL); err != nil {
		return err
	}
	return r.sweep(ctx)
}

// sweep removes what is condemned. No writer can change that or refer to it, so it needs no commit lock.
func (r *run) sweep(ctx context.Context) error {
	var (
		sweeping    bool
		total, done int64
	)
	if err := r.conn.QueryRow(ctx, sweepStateSQL).Scan(&sweeping, &total); err != nil {
		return fmt.Errorf("look for condemned objects: %w", err)
	}
	for after := int64(math.MinInt64); sweeping; {
		var words []int64
		if err := r.conn.QueryRow(ctx, nextWordsSQL, after, wordsPerBatch).Scan(&words); err != nil {
			return fmt.Errorf("look for condemned objects: %w", err)
		}
		if len(words) == 0 {
			break
		}
		r.report(Sweeping, 70+25*done/total)
		if err := r.sweepWords(ctx, words); err != nil {
			return err
		}
		after, done = words[len(words)-1], done+int64(len(words))
	}
	if _, err := r.conn.Exec(ctx, endSweepSQL); err != nil {
		return fmt.Errorf("end the sweep: %w", err)
	}
	return nil
}

func (r *run) sweepWords(ctx context.Context, words []int64) error {
	var (
		zoids []int64
		swept Summary
	)
	err := r.remove(ctx, func() (map[string]int64, error) {
		if _, err := r.conn.Exec(ctx, lockGarbageSQL); err != nil {
			return nil, err
		}
		if err := r.conn.QueryRow(ctx, condemnedSQL, words).Scan(&zoids); err != nil {
			return nil, err
		}
		err := r.conn.QueryRow(ctx, sweepSQL, words, zoids).Scan(&swept.Objects, &swept.Blobs, &swept.Bytes)
		return map[string]int64{"object_state": swept.Objects, "blob_state": swept.Blobs}, err
	}, unsweptSQL, &zoids) // a pointer, since the step fills it
	if err != nil {
		return fmt.Errorf("remove garbage: %w", err)
	}
	r.summary.add(swept)
	return nil
}

const (
	countDeletedSQL = `SELECT count(*), 0, 0, 0 FROM object_state WHERE deleted AND tid <= $1`
	dropDeletedSQL  = `DELETE FROM object_state WHERE deleted AND tid <= $1`
	// The last row stays, so that the last tid never goes back.
	dropLogSQL = `
DELETE FROM transaction_log l
WHERE tid <= $1 AND tid < (SELECT max(tid) FROM transaction_log)
  AND NOT EXISTS (SELECT FROM (SELECT tid FROM object_state UNION SELECT tid FROM object_history) AS r WHERE r.tid = l.tid)`
	// A new finished_at makes every daemon empty its cache.
	finishedSQL = `WITH finished AS (UPDATE pgjsonb_pack SET finished_at = now()) SELECT pg_notify($1, '0')`
	// The partition that holds the pack tid could not be dropped whole. Rows were
	// deleted from it, and only a vacuum frees their space.
	partlyPrunedSQL = `SELECT relation::text FROM pgjsonb_partition WHERE attached AND from_tid <= $1 AND $1 < until_tid`
)

func (r *run) countDeleted(ctx context.Context) error {
	return r.addToSummary(ctx, "count deleted objects", countDeletedSQL, int64(r.packed))
}

// tidy removes old deletion records and unused log rows, and records the end of the pack.
func (r *run) tidy(ctx context.Context) error {
	r.report(Tidying, 95)
	deleted, err := r.deleteFrom(ctx, "object_state", dropDeletedSQL, "", int64(r.packed))
	if err != nil {
		return fmt.Errorf("remove deleted objects: %w", err)
	}
	r.summary.Objects += deleted
	through := min(r.packed, zodb.TIDAt(time.Now().Add(-logLag)))
	if _, err := r.deleteFrom(ctx, "transaction_log", dropLogSQL, "", int64(through)); err != nil {
		return fmt.Errorf("prune the log: %w", err)
	}
	if r.summary.Revisions > 0 {
		rows, _ := r.conn.Query(ctx, partlyPrunedSQL, int64(r.packed)) // the rows report the error
		names, err := pgx.CollectRows(rows, pgx.RowTo[string])
		if err == nil && len(names) > 0 {
			_, err = r.conn.Exec(ctx, "VACUUM (SKIP_LOCKED) "+names[0])
		}
		if err != nil {
			return fmt.Errorf("vacuum the history: %w", err)
		}
	}
	_, err = r.conn.Exec(ctx, finishedSQL, invalidation.Channel)
	return err
}
