package storage

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
)

// Partitions are made this far ahead, so that a commit seldom waits for one.
const (
	partitionLead  = time.Hour
	partitionCheck = 10 * time.Minute
	partitionRetry = 2 * time.Second // after a failure, so that a mended database is soon ready
)

const ensurePartitionSQL = `SELECT low, high FROM pgjsonb_cover($1)`

// partitions remembers the range of the history partition that commits go to.
type partitions struct {
	current atomic.Pointer[tidRange]
	failure atomic.Pointer[error] // why the next one could not be made, at the last try
}

type tidRange struct{ from, until zodb.TID }

func (p *partitions) covers(tid zodb.TID) bool {
	r := p.current.Load()
	return r != nil && r.from <= tid && tid < r.until
}

func (p *partitions) forget() { p.current.Store(nil) }

// ensurePartition sees to it that object_history takes revisions superseded by tid.
func (s *Storage) ensurePartition(ctx context.Context, tid zodb.TID) error {
	if s.partitions.covers(tid) {
		return nil
	}
	r, err := s.partitionFor(ctx, tid)
	if err == nil {
		s.partitions.current.Store(&r)
	} else if !pg.Unavailable(err) {
		s.noteRoom(ctx, err)
	}
	return err
}

// partitionFor does not wait for the standby. If a failover loses the partition, the vote
// that misses it makes it again.
func (s *Storage) partitionFor(ctx context.Context, tid zodb.TID) (r tidRange, err error) {
	err = s.db.Retry(ctx, func() error {
		if err := schema.RequireAttached(ctx, s.db); err != nil {
			return err
		}
		batch := pg.Local()
		batch.Queue(ensurePartitionSQL, bigint(tid)).QueryRow(func(row pgx.Row) error { return row.Scan(&r.from, &r.until) })
		return s.db.Write(ctx, func(conn *pgx.Conn) error { return conn.SendBatch(ctx, batch).Close() })
	})
	if err != nil {
		return r, fmt.Errorf("make the history partition for %s: %w", tid, err)
	}
	return r, nil
}

func (s *Storage) keepPartitionsAhead(ctx context.Context) {
	var checked time.Time
	for {
		if s.partitions.failure.Load() != nil || time.Since(checked) >= partitionCheck {
			err := s.prepareNextPartition(ctx)
			if !pg.Unavailable(err) { // an outage says nothing about room, and the feed logs it
				checked = time.Now()
				s.noteRoom(ctx, err)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(partitionRetry):
		}
	}
}

func (s *Storage) prepareNextPartition(ctx context.Context) error {
	// Not for an idle database, where empty partitions would pile up.
	if now := s.Now(); s.feed.Last() > zodb.TIDAt(now.Add(-partitionLead)) {
		if _, err := s.partitionFor(ctx, zodb.TIDAt(now.Add(partitionLead))); err != nil {
			return err
		}
	}
	return s.rehearsePartition(ctx)
}

// noteRoom keeps the result of a try for Room, and logs it if it is news.
func (s *Storage) noteRoom(ctx context.Context, err error) {
	switch {
	case ctx.Err() != nil:
	case err != nil:
		err = s.noRoom(ctx, err)
		if s.partitions.failure.Swap(&err) == nil {
			s.Log.Error("cannot prepare for coming commits", "error", err)
		}
	case s.partitions.failure.Swap(nil) != nil:
		s.Log.Info("the database has room for coming commits again")
	}
}
