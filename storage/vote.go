package storage

import (
	"context"
	"errors"
	"time"

	"pgjsonb-storaged/internal/zodb"
)

// The stock client stops resolving after this many votes, and finishes regardless.
const maxRounds = 9

const feedPatience = 2 * time.Second

var errFeedHeldUp = errors.New("the commit log could not be read in time")

// A Vote is the answer to a request to commit.
type Vote struct {
	// Conflicts, if there are any, are for the client to resolve and store again
	// before it votes once more.
	Conflicts []Conflict
	// Changed lists the objects whose new record the client does not hold.
	Changed []zodb.OID
	// UndoMerges are like Conflicts, for a client that has offered to do them.
	UndoMerges []UndoMerge
	// TID and Token name a vote that stands, for Committed.
	TID   zodb.TID
	Token int64
}

// Vote takes the commit lock, checks the transaction and writes it. Unless it
// fails or returns conflicts, nothing but a lost connection can stop Finish.
func (t *Transaction) Vote(ctx context.Context) (Vote, error) {
	if err := t.checkOpen(); err != nil {
		return Vote{}, err
	}
	defer t.storage.counters.startWork()()
	t.rounds++
	t.asked = time.Now()
	if err := t.checkRestoredBlobs(); err != nil {
		return Vote{}, err
	}
	if err := t.storage.reserveOID(ctx, t.highest); err != nil {
		return Vote{}, err
	}
	vote, err := t.repeat(ctx, t.attempt)
	if _, conflict := errors.AsType[*zodb.ConflictError](err); conflict || len(vote.Conflicts) > 0 {
		t.storage.counters.conflicts.Add(1)
	}
	// Most conflicts cannot be resolved, so nobody waits for a client's first try.
	// One that has resolved and lost again keeps the lock, or it might never win.
	if t.voted == nil && t.rounds == 1 {
		t.unlock()
	}
	return vote, explain(err)
}

// attempt is one try at a vote. Whatever it writes is in the lock's SQL transaction,
// so one that fails is rolled back whole, and may be repeated.
func (t *Transaction) attempt(ctx context.Context, inspect bool) (Vote, error) {
	if err := t.blobs.Stage(ctx); err != nil { // uploading is slow, so it comes before the lock
		return Vote{}, err
	}
	if err := t.preparePartition(ctx); err != nil { // so does this, which commits by itself
		return Vote{}, err
	}
	began := time.Now()
	if t.lock == nil && !inspect && t.fitsOneStatement() {
		written, err := t.writeOptimistically(ctx) // most commits end here, after one round trip
		if err != nil {
			return Vote{}, err
		}
		if written != nil {
			return t.accept(ctx, written, began)
		}
	}
	found, err := t.lockAndCheck(ctx) // serials are stable only under the lock
	if err != nil {
		return Vote{}, err
	}
	if err := t.catchUpFeed(ctx); err != nil { // so that the client can load what it conflicts with
		return Vote{}, err
	}
	tid, err := t.chooseTID()
	if err != nil {
		return Vote{}, err
	}
	plan := &plan{stores: &t.changes, blobSums: map[zodb.OID][]byte{}}
	conflicts, err := t.resolveConflicts(ctx, plan, found)
	if err != nil || len(conflicts) > 0 {
		return Vote{Conflicts: conflicts}, err
	}
	err = t.planUndos(ctx, plan) // after the conflicts, since an undo applies to what the client stored
	if err != nil || len(plan.clientMerges) > 0 {
		return Vote{UndoMerges: plan.clientMerges}, err
	}
	if err := t.planRollback(ctx, plan); err != nil {
		return Vote{}, err
	}
	commit, err := t.write(ctx, plan, tid, inspect)
	if err != nil {
		return Vote{}, err
	}
	t.voted = commit
	return t.accept(ctx, plan, began)
}

// accept returns the vote for a plan that has been written, in an attempt that began at a time.
func (t *Transaction) accept(ctx context.Context, written *plan, began time.Time) (Vote, error) {
	if err := t.lock.confirm(ctx, began); err != nil {
		return Vote{}, err
	}
	return Vote{Changed: written.changed(), TID: t.voted.TID, Token: t.voted.token}, nil
}

// preparePartition makes the history partition for the tid that the commit will probably get.
// The tid is certain only under the lock. If it falls in another partition, the write fails and is repeated.
func (t *Transaction) preparePartition(ctx context.Context) error {
	if t.lock != nil {
		return nil
	}
	return t.storage.ensurePartition(ctx, t.tidAfter(t.storage.feed.Last()))
}

// catchUpFeed brings the feed up to the commit before this one. It does not wait long: the
// feed's read may be queued behind an ALTER TABLE that waits for this very vote, and
// PostgreSQL cannot see that deadlock.
func (t *Transaction) catchUpFeed(ctx context.Context) error {
	feed := t.storage.feed
	if feed.Last() == t.lock.last {
		return nil
	}
	limited, cancel := context.WithTimeout(ctx, feedPatience)
	defer cancel()
	err := feed.Reach(limited, t.lock.last)
	if err != nil && limited.Err() != nil && ctx.Err() == nil {
		return errFeedHeldUp
	}
	return err
}
