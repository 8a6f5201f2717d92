// Package invalidation tells clients which objects other clients changed.
// Commits arrive in tid order. None is skipped: a subscriber that falls
// behind is closed and must verify its cache again.
//
// A Feed reads commits from the table transaction_log, and keeps a cursor: the tid of
// the last commit that it passed on. PostgreSQL's NOTIFY only prompts the next read,
// so a lost notification delays a commit but never hides it.
package invalidation

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/timing"
	"pgjsonb-storaged/internal/zodb"
)

// ErrDiverged closes every subscription when the log no longer continues from
// the cursor.
var ErrDiverged = errors.New("the database's history no longer continues from the last commit seen: it was restored, emptied or pruned")

// A Commit is one row of the log. It is shared, and nobody changes it.
type Commit struct {
	TID  zodb.TID
	Prev zodb.TID // the commit before it
	OIDs []zodb.OID
}

// An Observer hears of each change before any subscriber does. Its methods must not
// block or call the feed.
type Observer interface {
	Committed(tid zodb.TID, oids []zodb.OID)
	// Pruned says that revisions superseded by a tid may be gone.
	Pruned(through zodb.TID)
	// Reset says that any object may have changed or gone, and which commit is now the last.
	Reset(last zodb.TID)
}

// A Feed follows one database's log.
type Feed struct {
	db       *pg.DB
	log      *slog.Logger
	observer Observer

	reading   chan struct{} // a lock, held while the log is read
	started   atomic.Uint64 // the number of reads begun
	completed uint64        // the number of the last read that succeeded; guarded by reading
	expected  atomic.Uint64 // this process's own next commit, whose NOTIFY can be ignored

	listening atomic.Bool
	lag       timing.Histogram

	mu          sync.Mutex
	lastRead    time.Time
	cursor      zodb.TID
	epoch       int64
	packedAt    time.Time
	subscribers map[*Subscription]struct{}
}

// New returns a feed that starts at the log's end.
func New(ctx context.Context, db *pg.DB, observer Observer, log *slog.Logger) (*Feed, error) {
	start, err := readPage(ctx, db, zodb.MaxTID)
	if err != nil {
		return nil, fmt.Errorf("find the last commit: %w", err)
	}
	observer.Reset(start.last)
	observer.Pruned(start.pruned)
	return &Feed{
		db: db, log: log, observer: observer, reading: make(chan struct{}, 1),
		lastRead: time.Now(), cursor: start.last, epoch: start.epoch, packedAt: start.packedAt, subscribers: map[*Subscription]struct{}{},
	}, nil
}

// Last returns the last tid that subscribers have been given.
func (f *Feed) Last() zodb.TID {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.cursor
}

// Stats tells how well a feed keeps up.
type Stats struct {
	Lag timing.Totals // from the time in another process's tid until it was passed on
	Age time.Duration // of the last read of the log
}

// Stats returns the current figures.
func (f *Feed) Stats() Stats {
	f.mu.Lock()
	defer f.mu.Unlock()
	return Stats{f.lag.Totals(), time.Since(f.lastRead)}
}

// Sync returns once subscribers have been given every commit made before the
// call. Callers that wait together share one read.
func (f *Feed) Sync(ctx context.Context) error {
	before := f.started.Load()
	select {
	case f.reading <- struct{}{}:
		defer func() { <-f.reading }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if f.completed > before { // a read that began after this call has done the work
		return nil
	}
	read := f.started.Add(1)
	if err := f.db.Retry(ctx, func() error { return f.catchUp(ctx) }); err != nil {
		return fmt.Errorf("read the commit log: %w", err)
	}
	f.completed = read
	return nil
}

// Reach is Sync for a caller who knows the database's last tid. It costs nothing
// if the feed is there already.
func (f *Feed) Reach(ctx context.Context, last zodb.TID) error {
	if f.Last() == last {
		return nil
	}
	return f.Sync(ctx)
}

// Expect says that this process is about to commit tid, and will Publish it.
func (f *Feed) Expect(tid zodb.TID) { f.expected.Store(uint64(tid)) }

// Publish announces a commit that this process has made durable. It reads the
// log only if the commit does not follow the cursor.
func (f *Feed) Publish(ctx context.Context, commit *Commit) error {
	f.mu.Lock()
	follows := f.advance(commit)
	f.mu.Unlock()
	if follows {
		return nil
	}
	return f.Sync(ctx)
}

func (f *Feed) catchUp(ctx context.Context) error {
	for {
		from := f.Last()
		page, err := readPage(ctx, f.db.Reserved, from)
		if err != nil {
			return err
		}
		if f.apply(from, page) {
			return nil
		}
	}
}

// apply passes on a page that was read after from, and reports whether that was
// the end of the log. Publish may have moved the cursor meanwhile.
func (f *Feed) apply(from zodb.TID, page page) (done bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	unbroken := page.epoch == f.epoch && page.last >= from
	f.lastRead = time.Now()
	f.observer.Pruned(page.pruned)
	if !page.packedAt.Equal(f.packedAt) { // the log does not tell what a pack has removed
		f.packedAt = page.packedAt
		f.observer.Reset(f.cursor)
	}
	for _, commit := range page.commits {
		if commit.TID > f.cursor {
			f.lag.Add(max(f.lastRead.Sub(commit.TID.Time()), 0))
		}
		unbroken = unbroken && commit.Prev == from
		if unbroken {
			unbroken = f.advance(commit)
		}
		from = commit.TID
	}
	if !unbroken {
		f.log.Warn("closing all clients", "cause", ErrDiverged, "cursor", f.cursor, "last", page.last)
		f.closeAll(ErrDiverged)
		f.cursor, f.epoch = page.last, page.epoch
		f.observer.Reset(f.cursor)
		return false
	}
	return f.cursor >= page.last
}

// advance moves the cursor to a commit, and reports false if one before it is missing.
func (f *Feed) advance(commit *Commit) bool {
	if commit.TID <= f.cursor {
		return true
	}
	if commit.Prev != f.cursor {
		return false
	}
	f.cursor = commit.TID
	f.observer.Committed(commit.TID, commit.OIDs)
	for subscriber := range f.subscribers {
		subscriber.push(commit)
	}
	return true
}

func (f *Feed) closeAll(cause error) {
	for subscriber := range f.subscribers {
		subscriber.end(cause)
	}
}
