package storage

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// The stock client stops resolving after this many votes, and finishes regardless.
const maxRounds = 9

const (
	maxPartitionMisses = 3
	feedPatience       = 2 * time.Second
)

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
	return vote, explain(err)
}

// attemptCovered makes attempts until one needs no other. The history partition is made
// outside the lock, but the tid is certain only under it, so a wrong guess means another attempt.
func (t *Transaction) attemptCovered(ctx context.Context) (vote Vote, err error) {
	s := t.storage
	inspect := s.hasAdditions.Load()
	for misses := 0; misses < maxPartitionMisses; {
		if t.lock == nil {
			if err := s.cover(ctx, t.tidAfter(s.feed.Last())); err != nil {
				return vote, err
			}
		}
		began := time.Now()
		if vote, err = t.attempt(ctx, inspect); err == nil && t.voted != nil {
			err = t.lock.confirm(ctx, began)
		}
		if err == nil {
			break
		}
		t.unlock()
		switch {
		case errors.Is(err, errAdditions):
			inspect = true
		case errors.Is(err, errFeedHeldUp):
			if err := s.feed.Sync(ctx); err != nil {
				return vote, err
			}
		case lacksPartition(err):
			s.partitions.forget()
			misses++
		default:
			return vote, err
		}
	}
	return vote, err
}

// lacksPartition tells a row that no partition takes from one that a user's CHECK
// refuses. The two have the same SQLSTATE.
func lacksPartition(err error) bool {
	failure, ok := errors.AsType[*pgconn.PgError](err)
	return ok && failure.Code == pg.CheckViolation && failure.ConstraintName == "" && strings.HasPrefix(failure.TableName, "object_history")
}

// reachFeed brings the feed up to the commit before this one. It does not wait long: the
// feed's read may be queued behind an ALTER TABLE that waits for this very vote, and
// PostgreSQL cannot see that deadlock.
func (t *Transaction) reachFeed(ctx context.Context) error {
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

func (t *Transaction) attempt(ctx context.Context, inspect bool) (Vote, error) {
	if t.lock == nil && !inspect && t.canGuess() {
		if vote, err := t.attemptAtOnce(ctx); err != nil || t.voted != nil {
			return vote, err
		}
	}
	stale, err := t.lockAndCheck(ctx) // serials are stable only under the lock
	if err != nil {
		return Vote{}, err
	}
	if err := t.reachFeed(ctx); err != nil { // so that the client can load what it conflicts with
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
	if t.voted, err = t.write(ctx, plan, tid, inspect); err != nil {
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
