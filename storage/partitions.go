package storage

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"pgjsonb-storaged/internal/zodb"
)

// Partitions are made this far ahead, so that a commit seldom waits for one.
const (
	partitionLead  = time.Hour
	partitionCheck = 10 * time.Minute
)

const coverSQL = `SELECT low, high FROM pgjsonb_cover($1)`

// partitions remembers the range of the history partition that commits go to.
type partitions struct{ current atomic.Pointer[tidRange] }

type tidRange struct{ from, until zodb.TID }

func (p *partitions) covers(tid zodb.TID) bool {
	r := p.current.Load()
	return r != nil && r.from <= tid && tid < r.until
}

func (p *partitions) forget() { p.current.Store(nil) }

// cover sees to it that object_history takes revisions superseded by tid.
func (s *Storage) cover(ctx context.Context, tid zodb.TID) error {
	if s.partitions.covers(tid) {
		return nil
	}
	r, err := s.partitionFor(ctx, tid)
	if err == nil {
		s.partitions.current.Store(&r)
	}
	return err
}

func (s *Storage) partitionFor(ctx context.Context, tid zodb.TID) (r tidRange, err error) {
	if err := s.queryRow(ctx, coverSQL, []any{bigint(tid)}, &r.from, &r.until); err != nil {
		return r, fmt.Errorf("make the history partition for %s: %w", tid, err)
	}
	return r, nil
}

func (s *Storage) keepPartitionsAhead(ctx context.Context) {
	for {
		// Not for an idle database, where empty partitions would pile up.
		if now := s.Now(); s.feed.Last() > zodb.TIDAt(now.Add(-partitionLead)) {
			if _, err := s.partitionFor(ctx, zodb.TIDAt(now.Add(partitionLead))); err != nil && ctx.Err() == nil {
				s.Log.Warn("cannot prepare for coming commits", "error", err)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(partitionCheck):
		}
	}
}
