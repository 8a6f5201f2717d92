package storage

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// The stock client stops resolving after this many votes, and finishes regardless.
const maxRounds = 9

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
func (t *Transaction) Vote(ctx context.Context) (vote Vote, err error) {
	if err := t.checkOpen(); err != nil {
		return vote, err
	}
	defer t.storage.counters.work()()
	t.rounds, t.asked = t.rounds+1, time.Now()
	if err := t.checkRestoredBlobs(); err != nil {
		return vote, err
	}
	if err := t.storage.reserveOID(ctx, t.highest); err != nil {
		return vote, err
	}
	err = t.storage.db.Retry(ctx, func() (err error) { // safe: a failed attempt is rolled back whole
		vote, err = t.withBlobsStaged(ctx, t.attemptCovered)
		return err
	})
	if _, conflict := errors.AsType[*zodb.ConflictError](err); conflict || len(vote.Conflicts) > 0 {
		t.storage.counters.conflicts.Add(1)
	}
	// Most conflicts cannot be resolved, so nobody waits for a client's first try.
	// One that has resolved and lost again keeps the lock, or it might never win.
	if t.voted == nil && t.rounds == 1 {
		t.unlock()
	}
	return vote, err
}

// attemptCovered makes the history partition outside the lock. The tid is certain
// only under the lock, so a wrong guess means another attempt.
func (t *Transaction) attemptCovered(ctx context.Context) (vote Vote, err error) {
	s := t.storage
	for range 3 {
		if t.lock == nil {
			if err := s.cover(ctx, t.tidAfter(s.feed.Last())); err != nil {
				return vote, err
			}
		}
		began := time.Now()
		if vote, err = t.attempt(ctx); err == nil && t.voted != nil {
			err = t.lock.confirm(ctx, began)
		}
		if err == nil {
			break
		}
		t.unlock()
		if pg.Code(err) != pg.CheckViolation {
			break
		}
		s.partitions.forget()
	}
	return vote, err
}

func (t *Transaction) attempt(ctx context.Context) (Vote, error) {
	if t.lock == nil && t.canGuess() {
		if vote, err := t.attemptAtOnce(ctx); err != nil || t.voted != nil {
			return vote, err
		}
	}
	stale, err := t.lockAndCheck(ctx) // serials are stable only under the lock
	if err != nil {
		return Vote{}, err
	}
	if err := t.storage.feed.Reach(ctx, t.lock.last); err != nil { // so that the client can load what it conflicts with
		return Vote{}, err
	}
	tid := t.tidAfter(t.lock.last)
	if tid <= t.lock.last {
		return Vote{}, fmt.Errorf("%w: tid %s is not above the last commit, %s", zodb.ErrTransaction, tid, t.lock.last)
	}
	plan := &plan{stores: &t.changes, blobSums: map[zodb.OID][]byte{}}
	if conflicts, err := t.resolve(ctx, plan, stale); err != nil || len(conflicts) > 0 {
		return Vote{Conflicts: conflicts}, err
	}
	if err := t.planUndos(ctx, plan); err != nil || len(plan.questions) > 0 {
		return Vote{UndoMerges: plan.questions}, err
	}
	if t.voted, err = t.write(ctx, plan, tid); err != nil {
		return Vote{}, err
	}
	return t.standing(plan), nil
}

func (t *Transaction) standing(plan *plan) Vote {
	return Vote{Changed: plan.changed(), TID: t.voted.TID, Token: t.voted.token}
}

// While the clock is behind the last tid, tids rise by a random step of up to this
// (229 µs: less than a commit takes, so the clock catches up). With a fixed step, a
// restored database would repeat the tids it lost, and caches would keep what they
// hold under them.
const maxTIDStep = 1 << 14

// tidAfter follows the clock, but rises whatever the clock does.
func (t *Transaction) tidAfter(last zodb.TID) zodb.TID {
	if t.metadata.TID != 0 {
		return t.metadata.TID
	}
	if now := zodb.TIDAt(t.storage.Now()); now > last {
		return now
	}
	if t.tidStep == 0 { // chosen once, so that a vote's attempts agree on the partition
		t.tidStep = 1 + rand.N[zodb.TID](maxTIDStep)
	}
	return max(min(last+t.tidStep, zodb.MaxTID-1), last+1)
}
