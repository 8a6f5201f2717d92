package storage

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
)

// This waits for the statement that a running pack is in, and holds off its next one until
// the commit ends. Row locks would not do: pack takes them in no fixed order.
const holdPackSQL = `LOCK TABLE pgjsonb_garbage IN SHARE ROW EXCLUSIVE MODE`

// bringBackStatement takes oids out of the garbage. An object that is condemned and not yet swept
// is swept here, or it would enter the history with its references to other garbage.
// Until pack is sweeping, the pending set is only a proposal, and is left to pack.
var bringBackStatement = pg.Named(`
WITH wanted AS MATERIALIZED (
    SELECT word, mask & removed AS removed,
           CASE WHEN (SELECT sweeping FROM pgjsonb_pack) THEN mask & pending ELSE 0 END AS condemned
    FROM unnest(@oid_words::bigint[], @oid_masks::bigint[]) AS m (word, mask) JOIN pgjsonb_garbage USING (word)
), unswept AS MATERIALIZED (
    SELECT ARRAY(SELECT word * 64 + bit FROM wanted, generate_series(0, 63) AS bit
                 WHERE condemned <> 0 AND (condemned >> bit) & 1 = 1) AS zoids
), objects AS (
    DELETE FROM object_state WHERE zoid = ANY ((SELECT zoids FROM unswept)::bigint[])
), blobs AS (
    DELETE FROM blob_state WHERE zoid = ANY ((SELECT zoids FROM unswept)::bigint[])
)
UPDATE pgjsonb_garbage g SET removed = g.removed & ~w.removed, pending = g.pending & ~w.condemned
FROM wanted w WHERE g.word = w.word AND w.removed | w.condemned <> 0`)

// created returns the objects whose record rests on no earlier revision: those that are
// stored as new, or restored.
func (t *Transaction) created() oidSet {
	created := oidSet{}
	for _, c := range t.changes.list {
		if !c.deleted && (c.restored || c.serial == 0) {
			created.add(c.oid)
		}
	}
	return created
}

// bringBack lets a transaction bring back objects that pack has removed, which is the cure
// for a POSKeyError. It returns a ConflictError if the transaction changes or refers to
// garbage that it does not bring back.
//
// It works in the commit's own SQL transaction, so an abort leaves the garbage as it was.
func (t *Transaction) bringBack(ctx context.Context) error {
	created := t.created()
	var refusal error
	err := t.lock.check(ctx, func(_ *commitLock, batch *pgx.Batch) {
		t.touched.without(created).queueGarbageCheck(batch, &refusal)
	})
	if err != nil {
		return err
	}
	if refusal != nil {
		return refusal
	}
	batch := &pgx.Batch{}
	batch.Queue(holdPackSQL)
	bringBackStatement.Queue(batch, created.args())
	if err := t.lock.conn.SendBatch(ctx, batch).Close(); err != nil {
		return fmt.Errorf("bring back objects that pack has removed: %w", err)
	}
	return nil
}
