package storage

import (
	"context"
	"sync/atomic"
	"time"

	"pgjsonb-storaged/internal/pg"
)

// A GIN index keeps new entries in a pending list. The writer that fills that list (4 MB by
// default) has to move them all into the index, and would do so under the commit lock. So the
// daemon cleans the list sooner, on another connection: after this many bytes of records.
const cleanAfter = 1 << 20

const cleanPatience = time.Minute

// Only an index's owner may do this.
const cleanPendingListsSQL = `
SELECT count(gin_clean_pending_list(c.oid))
FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
WHERE i.indrelid = 'object_state'::regclass AND i.indisvalid AND pg_has_role(c.relowner, 'USAGE')
  AND c.relam = (SELECT oid FROM pg_am WHERE amname = 'gin')`

// A backlog is what has been written since the indexes were last cleaned.
type backlog struct {
	bytes atomic.Int64
	due   chan struct{}
}

func (b *backlog) add(bytes int64) {
	if b.bytes.Add(bytes) >= cleanAfter {
		b.bytes.Store(0)
		select {
		case b.due <- struct{}{}:
		default:
		}
	}
}

func (s *Storage) keepPendingListsShort(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.unindexed.due:
		}
		if err := s.cleanWhileBusy(ctx); err != nil && ctx.Err() == nil {
			s.Log.Debug("cannot tidy the indexes, so commits will", "error", err)
		}
	}
}

// cleanWhileBusy has a connection of its own, since the pool may be small.
func (s *Storage) cleanWhileBusy(ctx context.Context) error {
	conn, err := s.db.Connect(ctx)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	for {
		bounded, cancel := context.WithTimeout(ctx, cleanPatience)
		_, err := conn.Exec(bounded, cleanPendingListsSQL)
		cancel()
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(cleanPatience):
			return nil
		case <-s.unindexed.due:
		}
	}
}
