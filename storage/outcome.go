package storage

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/zodb"
)

const outcomeSQL = `
SELECT coalesce(l.tid, 0), coalesce(l.prev_tid, 0), coalesce(l.token, 0)
FROM pgjsonb_database LEFT JOIN (SELECT * FROM transaction_log WHERE tid >= $1 ORDER BY tid LIMIT 1) l ON true`

// Committed tells a client that lost the reply to its finish what became of its vote.
// It takes the commit lock, which that vote holds for as long as it could still commit.
func (s *Storage) Committed(ctx context.Context, tid zodb.TID, token int64) (committed, known bool, err error) {
	if s.ReadOnly { // it may be a standby, which is behind and has a lock of its own
		return false, false, zodb.ErrReadOnly
	}
	var (
		first, prev zodb.TID
		logged      int64
	)
	err = s.db.Retry(ctx, func() error {
		lock, err := s.takeLock(ctx, func(l *commitLock, batch *pgx.Batch) {
			l.queueHead(batch)
			batch.Queue(outcomeSQL, bigint(tid)).QueryRow(func(row pgx.Row) error { return row.Scan(&first, &prev, &logged) })
		})
		if err == nil {
			lock.release()
		}
		return err
	})
	if err == nil && first == tid {
		// A commit whose wait for a synchronous standby was cut short can be seen, and yet
		// be lost in a failover. A later write waits for the standby in its stead.
		_, err = s.advanceOID(ctx, 0, 0)
	}
	switch {
	case err != nil:
		return false, false, fmt.Errorf("look for commit %s: %w", tid, err)
	case first == tid: // another transaction may have got the same tid
		return logged == token, true, nil
	}
	return false, prev < tid, nil // otherwise the rows that would tell have been pruned
}
