// Package blobs keeps the bytes of ZODB blobs: in their row, as chunks beside it, or
// in S3. A blob is committed with its transaction or not at all, no byte of it is
// served before its checksum is verified, and cleanup can find whatever was uploaded.
//
// A Batch takes a transaction's blobs through three steps:
//
//  1. Start, Write and End spool the bytes as they arrive from the client.
//  2. Stage uploads the large blobs under new keys, before the commit lock is taken.
//  3. Attach writes the rows of blob_state, inside the commit's transaction.
//
// Each key has a row in pgjsonb_blob_content, whose state is "uploading", "used",
// "released" (a revision has let go of it) or "doomed" (Cleanup is deleting it).
//
// Copies of a database share its keys, so only one of them may delete from S3.
// owner.go has the rules for which.
package blobs

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"strings"
	"sync/atomic"
	"time"

	"pgjsonb-storaged/blobs/s3"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// The defaults of Config and of the cache.
const (
	DefaultThreshold   = 1 << 20
	DefaultDeleteAfter = 7 * 24 * time.Hour
	DefaultCacheSize   = 1 << 30

	// Never is the threshold that sends nothing to S3.
	Never = math.MaxInt64
)

// Chunks are moved on pooled connections, so only this many blobs at a time.
const parallelChunkTransfers = 2

// Config says where a database's blobs go.
type Config struct {
	SpoolDir string
	Cache    *Cache
	Log      *slog.Logger
	ReadOnly bool

	Bucket      *s3.Bucket // nil keeps all in PostgreSQL
	Prefix      string     // of this database's keys
	Threshold   int64      // a blob of this size or more goes to the bucket
	DeleteAfter time.Duration
}

// A Store holds one database's blobs. It is safe for concurrent use.
type Store struct {
	Config
	db         *pg.DB
	transfers  chan struct{}
	counters   counters
	lastCommit atomic.Pointer[func() zodb.TID] // see Follow

	// For the goroutine that cleans up.
	tokenChanged  time.Time // when this process last changed the marker's token
	lastObjection string    // the reason not to delete that was last logged
}

// Open checks that the configuration reaches the database's blobs, and that its
// prefix is no other database's. Call Run to clean up.
func Open(ctx context.Context, db *pg.DB, config Config) (*Store, error) {
	config.Prefix = strings.Trim(config.Prefix, "/")
	if config.Prefix != "" {
		config.Prefix += "/"
	}
	if config.Bucket == nil {
		config.Threshold = Never
	}
	s := &Store{Config: config, db: db, transfers: make(chan struct{}, parallelChunkTransfers)}
	if err := s.checkBucket(ctx); err != nil {
		return nil, err
	}
	return s, nil
}

var errNoBucket = errors.New("the database has blobs in S3: give the same --s3-bucket as its other daemons")

const sampleKeysSQL = `SELECT ARRAY(SELECT DISTINCT s3_key FROM blob_state WHERE s3_key IS NOT NULL ORDER BY s3_key LIMIT 5)`

func (s *Store) checkBucket(ctx context.Context) error {
	var sample []string
	if err := s.db.QueryRow(ctx, sampleKeysSQL).Scan(&sample); err != nil {
		return fmt.Errorf("look for blobs in S3: %w", err)
	}
	if s.Bucket == nil {
		if len(sample) > 0 {
			return errNoBucket
		}
		return nil
	}
	marked, err := s.Bucket.Exists(ctx, s.markerKey())
	for i := 0; err == nil && !marked && i < len(sample); i++ {
		marked, err = s.Bucket.Exists(ctx, sample[i])
	}
	if err != nil {
		return err
	}
	if !marked && len(sample) > 0 {
		return fmt.Errorf("the bucket does not hold this database's blobs, such as %s: correct --s3-bucket, or copy them there", sample[0])
	}
	if s.ReadOnly {
		return nil
	}
	return s.checkOwnerAtStart(ctx)
}

const shareSQL = `
INSERT INTO blob_state (zoid, tid, blob_size, checksum, data, s3_key, chunk_key)
SELECT zoid, $3, blob_size, checksum, data, s3_key, chunk_key FROM blob_state WHERE zoid = $1 AND tid = $2`

// Share gives a new revision the blob of an earlier one, inside the commit tx.
func Share(ctx context.Context, tx pg.Querier, oid zodb.OID, from, to zodb.TID) error {
	tag, err := tx.Exec(ctx, shareSQL, int64(oid), int64(from), int64(to))
	if err != nil {
		return fmt.Errorf("bring back blob %s of %s: %w", oid, from, err)
	}
	if tag.RowsAffected() == 0 {
		return fmt.Errorf("bring back blob %s of %s: it is gone", oid, from)
	}
	return nil
}
