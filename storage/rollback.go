package storage

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// So many objects' revisions are read in one round trip.
const rollbackPage = 256

// rollbackMark is the extension of a rollback's transaction: a pickle of {"pgjsonb_rollback": True}.
// By it, votes refuse to merge with a rollback. A writer might otherwise keep its entry in an
// index, and lose the item itself, which it has added to a BTree that is now garbage.
const rollbackMark = "\x80\x02}X\x10\x00\x00\x00pgjsonb_rollback\x88s."

const changedBetweenSQL = `
SELECT ARRAY(SELECT DISTINCT unnest(oids) FROM transaction_log WHERE tid > $1 AND tid <= $2 ORDER BY 1)`

// A rollback stores again, for each object that has changed since a moment, its record and blob
// of that moment.
//
// An object that was created since has none. It is not deleted, since a running transaction may
// be about to commit a reference to it. It becomes garbage, and its current record is stored
// again, so that a writer who still sees it gets a conflict.
type rollback struct {
	to       *Past
	blobSums map[zodb.OID][]byte // of the blobs that come back with the transaction's changes
}

// A roundTrip runs the statements that queue adds.
type roundTrip func(ctx context.Context, queue func(*pgx.Batch)) error

// RollBack makes an empty transaction put the whole database back to a past moment, which must
// stay open until the vote. It reads the old revisions now, with no lock. The vote adds what has
// been committed since, so the rollback is atomic beside writers.
// It replaces the transaction's extension.
func (t *Transaction) RollBack(ctx context.Context, to *Past, progress func(done, total int64)) error {
	if err := t.checkOpen(); err != nil {
		return err
	}
	if t.rollback != nil || len(t.changes.list) > 0 || len(t.undos) > 0 || !t.blobs.Empty() {
		return fmt.Errorf("%w: a rollback needs a transaction of its own", zodb.ErrTransaction)
	}
	r := &rollback{to: to, blobSums: map[zodb.OID][]byte{}}
	var done int64
	err := r.eachRevision(ctx, to.read, to.TID, to.Last, func(oid zodb.OID, old version, total int64) error {
		c, err := t.transcode(change{oid: oid, dataTxn: old.tid, restored: true}, old.record)
		if err != nil {
			return err
		}
		t.changes.put(c)
		if old.blobSum != nil {
			r.blobSums[oid] = old.blobSum
		}
		if c.isBlob {
			t.AcceptLostBlob(oid) // its bytes are in the database, or were lost before
		}
		done++
		progress(done, total)
		return t.checkLimits()
	})
	if err != nil {
		t.Abort() // half a rollback must not be committed
		return fmt.Errorf("roll back to %s: %w", to.TID, err)
	}
	t.rollback = r
	t.metadata.Extension = []byte(rollbackMark)
	return nil
}

// planRollback adds to the plan the objects that have changed since RollBack looked. The lock is held.
func (t *Transaction) planRollback(ctx context.Context, plan *plan) error {
	r := t.rollback
	if r == nil {
		return nil
	}
	var now position
	began := &r.to.lease.timeline
	if err := t.lock.send(ctx, func(batch *pgx.Batch) { now.queue(batch, began.last) }); err != nil {
		return err
	}
	if err := began.check(now); err != nil {
		return err
	}
	if now.packed > r.to.TID { // the lease was lost
		return &TooEarlyError{Wanted: r.to.TID, Earliest: now.packed}
	}
	maps.Copy(plan.blobSums, r.blobSums)
	return r.eachRevision(ctx, t.lock.send, r.to.Last, t.lock.last, func(oid zodb.OID, old version, _ int64) error {
		c, err := t.transcode(change{oid: oid, dataTxn: old.tid, restored: true}, old.record)
		if err != nil {
			return err
		}
		plan.derived.put(c)
		plan.setBlob(oid, old.blobSum)
		return nil
	})
}

// eachRevision visits the objects that were written after one commit, up to and including another,
// each with the revision to store for it. total is how many objects there are at most.
func (r *rollback) eachRevision(ctx context.Context, trip roundTrip, after, through zodb.TID,
	visit func(oid zodb.OID, old version, total int64) error,
) error {
	var zoids []int64
	err := trip(ctx, func(batch *pgx.Batch) {
		batch.Queue(changedBetweenSQL, int64(after), int64(through)).QueryRow(func(row pgx.Row) error { return row.Scan(&zoids) })
	})
	if err != nil {
		return err
	}
	for page := range slices.Chunk(pg.OIDs(zoids), rollbackPage) {
		for _, at := range []zodb.TID{r.to.TID, through} { // the second for those that did not exist at the first
			var versions []version
			if err := trip(ctx, func(batch *pgx.Batch) { queueVersions(batch, page, at+1, &versions) }); err != nil {
				return err
			}
			var absent []zodb.OID
			for i, oid := range page {
				if versions[i].record == nil {
					absent = append(absent, oid)
				} else if err := visit(oid, versions[i], int64(len(zoids))); err != nil {
					return fmt.Errorf("object %s: %w", oid, err)
				}
			}
			page = absent
			if len(page) == 0 {
				break
			}
		}
	}
	return nil
}
