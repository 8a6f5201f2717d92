package blobs

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"pgjsonb-storaged/internal/pg"
)

const parallelDeletes = 8

// interval is the pause between two rounds of cleanup.
func (s *Store) interval() time.Duration { return min(max(s.DeleteAfter/10, time.Second), time.Minute) }

// Run cleans up until ctx ends.
func (s *Store) Run(ctx context.Context) {
	for !s.ReadOnly {
		select {
		case <-ctx.Done():
			return
		case <-time.After(s.interval()):
		}
		if err := s.Cleanup(ctx); err != nil && ctx.Err() == nil {
			s.Log.Warn("cannot clean up blobs; will try again", "error", err)
		}
	}
}

// dueSQL lists the keys that have been unused for long enough. $3 limits it to our own
// prefix: a copy of a database also holds the original's keys, and must never delete those.
const dueSQL = `
SELECT ARRAY(
    SELECT key FROM pgjsonb_blob_content
    WHERE state <> 'used' AND key > $1 AND in_s3 = $2 AND key ~ $3
      AND (state = 'doomed' OR since < now() - CASE state WHEN 'uploading' THEN $4::interval ELSE $5::interval END)
    ORDER BY key LIMIT 500)`

// doomSQL marks keys as doomed, unless a revision turns out to use them. Its row lock settles
// the race with a vote: either the vote has already marked the key as used, or it will fail to.
// $4 names the server that was found to own the prefix, since the pool may lead to another.
const doomSQL = `
WITH judged AS (
    UPDATE pgjsonb_blob_content c
    SET state = CASE WHEN EXISTS (SELECT FROM blob_state WHERE s3_key = c.key)
                       OR EXISTS (SELECT FROM blob_state WHERE chunk_key = c.key) THEN 'used' ELSE 'doomed' END
    WHERE key = ANY (ARRAY(
        SELECT key FROM pgjsonb_blob_content
        WHERE key = ANY($1) AND state <> 'used' AND (NOT in_s3 OR $4 = ` + serverSQL + `)
          AND (state = 'doomed' OR since < now() - CASE state WHEN 'uploading' THEN $2::interval ELSE $3::interval END)
        FOR UPDATE SKIP LOCKED))
    RETURNING key, state
)
SELECT ARRAY(SELECT key FROM judged WHERE state = 'doomed')`

const forgetSQL = `DELETE FROM pgjsonb_blob_content WHERE key = $1 AND state = 'doomed'`

// A sweep is the cleanup of one kind of content.
type sweep struct {
	inS3                bool
	pattern             string
	abandoned, released time.Duration // how long each is kept
}

// Cleanup deletes the bytes that no revision uses and no backup should need. It is
// not safe for concurrent use on one Store, but any number of daemons may run it.
func (s *Store) Cleanup(ctx context.Context) error {
	// Chunks are in the same backup as their rows, so they need not wait for it.
	err := s.sweep(ctx, sweep{abandoned: leaseTerm + min(s.DeleteAfter, time.Hour)})
	if s.Bucket == nil {
		return err
	}
	// Check the owner even with nothing to delete. That is how a second copy of the
	// database that uses this prefix is noticed.
	owner, failure := s.checkOwner(ctx, time.Since(s.tokenChanged) > tokenLife, noTimeout)
	if owner == "" {
		return errors.Join(err, failure)
	}
	return errors.Join(err, s.sweep(ctx, sweep{
		inS3: true, pattern: "^" + regexp.QuoteMeta(s.Prefix) + "blobs/[^/]+/[^/]+$",
		abandoned: leaseTerm + s.DeleteAfter, released: s.DeleteAfter,
	}))
}

// sweep goes on past a key that cannot be deleted, and returns the first such error.
func (s *Store) sweep(ctx context.Context, w sweep) (first error) {
	for after := ""; ; {
		var due, doomed []string
		if err := s.db.QueryRow(ctx, dueSQL, after, w.inS3, w.pattern, w.abandoned, w.released).Scan(&due); err != nil {
			return fmt.Errorf("find unused blobs: %w", err)
		}
		if len(due) == 0 {
			return first
		}
		owner := ""
		if w.inS3 {
			var err error
			owner, err = s.checkOwner(ctx, true, noTimeout)
			if owner == "" {
				return errors.Join(first, err)
			}
		}
		batch := pg.Durable()
		batch.Queue(doomSQL, due, w.abandoned, w.released, owner).QueryRow(func(row pgx.Row) error { return row.Scan(&doomed) })
		if err := s.db.SendDurable(ctx, batch); err != nil {
			return fmt.Errorf("condemn unused blobs: %w", err)
		}
		var group errgroup.Group
		group.SetLimit(parallelDeletes)
		for _, key := range doomed {
			group.Go(func() error { return s.remove(ctx, key, w.inS3) })
		}
		if err := group.Wait(); first == nil {
			first = err
		}
		after = due[len(due)-1]
	}
}

func (s *Store) remove(ctx context.Context, key string, inS3 bool) error {
	if inS3 {
		if err := errors.Join(s.Bucket.AbortUploads(ctx, key), s.Bucket.Delete(ctx, key)); err != nil {
			return err
		}
	}
	return s.transfer(ctx, func() error { return pg.ExecLocal(ctx, s.db, forgetSQL, key) })
}
