package storage

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"pgjsonb-storaged/storage/internal/merge"
)

// canGuess reports whether one statement can check and write the whole transaction.
func (t *Transaction) canGuess() bool {
	return len(t.undos) == 0 && t.blobs.Empty() && t.spool.Size() <= writeBatchBytes
}

// attemptAtOnce guesses from the cache what the checks will find, and sends the lock
// and the write in one round trip. The statement checks the guess under the lock. If it
// was wrong, nothing is written, no vote stands, and the lock stays held.
func (t *Transaction) attemptAtOnce(ctx context.Context) (vote Vote, err error) {
	var (
		plan   = &plan{stores: &t.changes}
		merged []staleClaim
		w      *writing
	)
	t.lock, err = t.storage.takeLock(ctx, func(lock *commitLock, batch *pgx.Batch) {
		guess := t.newWriting(t.tidAfter(t.storage.feed.Last()))
		var ok bool
		if merged, ok = t.guess(plan, guess); ok {
			w = guess
			w.queue(lock, batch, true)
		}
	})
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok && w != nil { // more likely the write's than the lock's
		return Vote{}, fmt.Errorf("write %s: %w", w.commit.TID, failure)
	}
	if err != nil || w == nil || !w.passed {
		return Vote{}, err
	}
	if err := t.reachFeed(ctx); err != nil { // the reply comes after every earlier commit
		return Vote{}, err
	}
	t.storage.counters.contended.add(merged)
	t.storage.counters.resolved.Add(int64(len(merged)))
	t.voted = w.commit
	return t.standing(plan), nil
}

// guess fills w with the rows, merged with the commits that the cache knows of, and with
// all that must hold for them to be right. It gives up where the client must be told.
func (t *Transaction) guess(plan *plan, w *writing) (merged []staleClaim, ok bool) {
	deletes, stores := t.claims()
	w.claims.add(true, t.reads...)
	w.claims.add(true, deletes...)
	for _, c := range stores {
		committed := t.storage.cache.Current(c.oid)
		if committed == 0 || committed == c.serial {
			w.claims.add(false, c)
			continue
		}
		stale := staleClaim{claim: c, committed: committed}
		if !t.mergeFromCache(plan, &stale) {
			return nil, false
		}
		w.claims.add(true, claim{c.oid, committed})
		merged = append(merged, stale)
	}
	for c := range plan.all() {
		if w.add(c) != nil {
			return nil, false
		}
	}
	w.words, w.masks = t.mentions.columns() // last, since merges add to them
	return merged, true
}

func (t *Transaction) mergeFromCache(plan *plan, c *staleClaim) bool {
	mine, _ := t.changes.get(c.oid)
	if !mine.mergeable || mine.kept == nil {
		return false
	}
	base, _ := t.storage.cache.Before(c.oid, c.serial+1)
	theirs, _ := t.storage.cache.Before(c.oid, c.committed+1)
	if base.Data == nil || base.TID != c.serial || theirs.TID != c.committed {
		return false
	}
	record, err := merge.Resolve(base.Data, theirs.Data, mine.kept.Data)
	if err != nil {
		return false
	}
	if mine, err = t.transcode(mine, record); err != nil {
		return false
	}
	row, err := mine.row(t.spool)
	c.classMod, c.className = string(row.classMod), string(row.className)
	plan.derived.put(mine)
	return err == nil
}
