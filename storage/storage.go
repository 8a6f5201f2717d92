// Package storage is ZODB's storage contract on PostgreSQL: loads at a snapshot,
// two-phase commits, conflicts, undo and iteration.
//
// It keeps no truth of its own, so any number of processes may open one database.
// It holds no SQL transaction open except between a vote and its finish.
//
// To follow a commit, read transaction.go for its life, then attempt in vote.go for the
// steps of a vote. To follow a load, read LoadBefore in load.go.
package storage

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/invalidation"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage/internal/cache"
)

// DefaultTransactionTimeout is long enough for a slow second resource to vote.
const DefaultTransactionTimeout = 2 * time.Minute

// DefaultCacheSize holds some 100,000 records of a Plone site.
const DefaultCacheSize = 128 << 20

// Config is what a Storage needs beside its database.
type Config struct {
	Mode     schema.HistoryMode // as schema.Prepare found it
	Blobs    *blobs.Store       // nil if no blob is to be read or written
	SpoolDir string             // empty for the system's temporary folder
	ReadOnly bool
	// TransactionTimeout is how long the commit lock may be held with nothing
	// happening. Zero means DefaultTransactionTimeout.
	TransactionTimeout time.Duration
	MaxTransactionSize int64 // zero means DefaultMaxTransactionSize
	CacheSize          int64 // in bytes; zero for none
	Log                *slog.Logger
	Now                func() time.Time // nil means time.Now
}

// A Storage is one database. It is safe for concurrent use.
type Storage struct {
	Config
	db    *pg.DB
	feed  *invalidation.Feed
	cache *cache.Cache

	lockQueue  chan struct{} // this process's queue for the commit lock
	searches   chan struct{} // a place for each search that may run
	partitions partitions
	lastOID    atomic.Int64 // the highest that this process knows to be taken
	counters   counters
	unindexed  backlog

	hasAdditions atomic.Bool // the last commit met a user's trigger, rule or deferred constraint
}

// Open returns the storage in a database whose schema is prepared. Call Run to
// learn of other processes' commits.
func Open(ctx context.Context, db *pg.DB, config Config) (*Storage, error) {
	if config.TransactionTimeout == 0 {
		config.TransactionTimeout = DefaultTransactionTimeout
	}
	if config.MaxTransactionSize == 0 {
		config.MaxTransactionSize = DefaultMaxTransactionSize
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	records := cache.New(config.CacheSize)
	feed, err := invalidation.New(ctx, db, records, config.Log)
	if err != nil {
		return nil, err
	}
	if config.Blobs != nil {
		config.Blobs.Follow(feed.Last)
	}
	return &Storage{
		Config: config, db: db, feed: feed, cache: records,
		lockQueue: make(chan struct{}, 1), searches: make(chan struct{}, parallelSearches), unindexed: backlog{due: make(chan struct{}, 1)},
	}, nil
}

// Run does the storage's background work until ctx ends.
func (s *Storage) Run(ctx context.Context) {
	var services sync.WaitGroup
	services.Go(func() { s.feed.Run(ctx) })
	if !s.ReadOnly {
		services.Go(func() { s.keepPartitionsAhead(ctx) })
		services.Go(func() { s.watchLock(ctx) })
		services.Go(func() { s.reportBlockers(ctx) })
		services.Go(func() { s.keepPendingListsShort(ctx) })
	}
	services.Wait()
}

// Feed returns the ordered feed of the database's commits.
func (s *Storage) Feed() *invalidation.Feed { return s.feed }

// SupportsUndo reports whether the database keeps the history that undo needs.
func (s *Storage) SupportsUndo() bool { return s.Mode == schema.Preserving }

// Counting is exact while it is cheap, and PostgreSQL's estimate after that.
const sizeSQL = `
SELECT CASE WHEN counted.n < 10000 THEN counted.n
            ELSE greatest(counted.n, (SELECT reltuples::bigint FROM pg_class WHERE oid = 'object_state'::regclass)) END,
       pg_database_size(current_database())
FROM (SELECT count(*) AS n FROM (SELECT FROM object_state LIMIT 10000) AS head) AS counted`

// Size estimates the number of objects, and the bytes that PostgreSQL uses.
func (s *Storage) Size(ctx context.Context) (objects, bytes int64, err error) {
	if err := s.queryRow(ctx, sizeSQL, nil, &objects, &bytes); err != nil {
		return 0, 0, fmt.Errorf("measure the database: %w", err)
	}
	return objects, bytes, nil
}

const identitySQL = `SELECT database_id::text, epoch FROM pgjsonb_database`

// Identity returns what names the database and its copies, and how often it has been emptied.
func (s *Storage) Identity(ctx context.Context) (id string, epoch int64, err error) {
	if err := s.queryRow(ctx, identitySQL, nil, &id, &epoch); err != nil {
		return "", 0, fmt.Errorf("identify the database: %w", err)
	}
	return id, epoch, nil
}

const loadingSQL = `SELECT loading FROM pgjsonb_database`

// Ready brings the feed up to date for a new client, unless the database cannot take one.
func (s *Storage) Ready(ctx context.Context) error {
	if err := s.feed.Sync(ctx); err != nil { // first: an import that begins later ends the subscription
		return err
	}
	var loading bool
	if err := s.queryRow(ctx, loadingSQL, nil, &loading); err != nil || !loading {
		return err
	}
	return schema.ErrLoading
}

// queryRow runs a statement that is safe to repeat.
func (s *Storage) queryRow(ctx context.Context, sql string, args []any, into ...any) error {
	return s.db.Retry(ctx, func() error { return s.db.QueryRow(ctx, sql, args...).Scan(into...) })
}

// bigint returns a client's tid for a query. Those beyond BIGINT are above every commit.
func bigint(tid zodb.TID) int64 { return int64(min(tid, zodb.MaxTID)) }
