package storage

import (
	"context"
	"sync/atomic"
	"time"

	"pgjsonb-storaged/internal/pg"
)

// A GIN index lists new entries, and the writer that fills the list (at 4 MB, by default)
// sorts them all in, under the commit lock. It leaves that to whoever is already at
// it, so the daemon starts sooner: after this many bytes of records.
const tidyAfter = 1 << 20

const tidyPatience = time.Minute

// Only an index's owner may do this.
const tidyIndexesSQL = `
SELECT count(gin_clean_pending_list(c.oid))
FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
WHERE i.indrelid = 'object_state'::regclass AND i.indisvalid AND pg_has_role(c.relowner, 'USAGE')
  AND c.relam = (SELECT oid FROM pg_am WHERE amname = 'gin')`

// A backlog is what has been written since the indexes were last tidied.
type backlog struct {
	bytes atomic.Int64
	due   chan struct{}
}

func (b *backlog) add(bytes int64) {
	if b.bytes.Add(bytes) >= tidyAfter {
		b.bytes.Store(0)
		select {
		case b.due <- struct{}{}:
		default:
		}
	}
}

func (s *Storage) keepIndexesTidy(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.unindexed.due:
		}
		if err := s.tidyWhileBusy(ctx); err != nil && ctx.Err() == nil {
			s.Log.Debug("cannot tidy the indexes, so commits will", "error", err)
		}
	}
}

// tidyWhileBusy has a connection of its own, since the pool may be small.
func (s *Storage) tidyWhileBusy(ctx context.Context) error {
	conn, err := s.db.Connect(ctx)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	for {
		bounded, cancel := context.WithTimeout(ctx, tidyPatience)
		_, err := conn.Exec(bounded, tidyIndexesSQL)
		cancel()
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(tidyPatience):
			return nil
		case <-s.unindexed.due:
		}
	}
}
