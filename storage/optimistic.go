package storage

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"pgjsonb-storaged/storage/internal/merge"
)

// fitsOneStatement reports whether write.sql can check and write the whole transaction.
func (t *Transaction) fitsOneStatement() bool {
	return len(t.undos) == 0 && t.rollback == nil && t.blobs.Empty() && t.spool.Size() <= writeBatchBytes
}

// A prediction is a commit as it will be, if the cache knows every commit before it.
type prediction struct {
	plan   *plan
	writer *writer
	merged []failedPrecondition // the conflicts that were resolved
}

// writeOptimistically takes the lock and writes in one round trip. It predicts from the cache
// what the checks would find, and write.sql tests that prediction under the lock.
//
// It returns the plan that was written. With neither a plan nor an error, the prediction was wrong
// or could not be made. Nothing has been written then, and the lock is held.
func (t *Transaction) writeOptimistically(ctx context.Context) (_ *plan, err error) {
	var predicted *prediction
	t.lock, err = t.storage.takeLock(ctx, func(lock *commitLock, batch *pgx.Batch) {
		predicted = t.predict() // only now, since the commit before this one has just reached the cache
		if predicted != nil {
			predicted.writer.queue(lock, batch, true)
		}
	})
	failure, fromServer := errors.AsType[*pgconn.PgError](err)
	if fromServer && predicted != nil { // more likely the write's failure than the lock's
		return nil, fmt.Errorf("write %s: %w", predicted.writer.commit.TID, failure)
	}
	if err != nil || predicted == nil || !predicted.writer.wrote {
		return nil, err
	}
	if err := t.catchUpFeed(ctx); err != nil { // the reply comes after every earlier commit
		return nil, err
	}
	t.storage.counters.contended.add(predicted.merged)
	t.storage.counters.resolved.Add(int64(len(predicted.merged)))
	t.voted = predicted.writer.commit
	return predicted.plan, nil
}

// predict returns nil if there is a conflict that the cache is not enough to resolve.
func (t *Transaction) predict() *prediction {
	p := &prediction{plan: &plan{stores: &t.changes}, writer: t.newWriter(t.tidAfter(t.storage.feed.Last()))}
	preconditions := t.preconditions()
	for i, expected := range preconditions {
		if expected.access != storing {
			continue
		}
		committed := t.storage.cache.Current(expected.oid)
		if committed == 0 || committed == expected.serial {
			continue
		}
		conflict := failedPrecondition{precondition: expected, committed: committed}
		if !t.mergeFromCache(p.plan, &conflict) {
			return nil
		}
		p.merged = append(p.merged, conflict)
		preconditions[i] = precondition{expected.oid, committed, merging}
	}
	for c := range p.plan.all() {
		if p.writer.add(c) != nil {
			return nil
		}
	}
	p.writer.preconditions, p.writer.touched = preconditions, t.touched
	return p
}

// mergeFromCache puts a conflict's resolution in the plan, and fills in the conflict's class.
func (t *Transaction) mergeFromCache(plan *plan, conflict *failedPrecondition) bool {
	mine, _ := t.changes.get(conflict.oid)
	if !mine.mergeable || mine.forCache == nil {
		return false
	}
	base, _ := t.storage.cache.Before(conflict.oid, conflict.serial+1)
	theirs, _ := t.storage.cache.Before(conflict.oid, conflict.committed+1)
	if base.Data == nil || base.TID != conflict.serial || theirs.TID != conflict.committed {
		return false
	}
	record, err := merge.Resolve(base.Data, theirs.Data, mine.forCache.Data)
	if err != nil {
		return false
	}
	merged, err := t.transcode(mine, record)
	if err != nil {
		return false
	}
	plan.derived.put(merged)
	row, err := merged.codecRow(t.spool)
	conflict.classMod, conflict.className = row.ClassMod, row.ClassName
	return err == nil
}
