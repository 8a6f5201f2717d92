package storage

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// outcomeSQL finds the first commit at or after a tid.
const outcomeSQL = `
SELECT coalesce(l.tid, 0), coalesce(l.prev_tid, 0), coalesce(l.token, 0)
FROM pgjsonb_database LEFT JOIN (SELECT * FROM transaction_log WHERE tid >= $1 ORDER BY tid LIMIT 1) l ON true`

// anyWriteSQL changes nothing, but writes a row. It returns none if a trigger has suppressed that.
const anyWriteSQL = `UPDATE pgjsonb_oid SET last_oid = last_oid RETURNING last_oid`

// Committed tells a client that lost the reply to its finish what became of its vote.
// It takes the commit lock, which that vote holds for as long as it could still commit.
//
// A look at the log is not enough. A commit whose wait for the synchronous standby was cut
// short can be seen, and yet be lost in a failover. So the transaction that looks also writes.
// Once the standby has confirmed that write, it has all that was seen. A server that is no
// longer the primary cannot write, and so gives no answer.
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
			batch.Queue(anyWriteSQL).QueryRow(func(row pgx.Row) error { return row.Scan(nil) })
		})
		if pg.Code(err) == pg.ReadOnlyTransaction {
			return fmt.Errorf("%w: %w", pg.ErrBehind, err)
		}
		if err != nil {
			return err
		}
		defer lock.release()
		return lock.commit(ctx)
	})
	switch {
	case err != nil:
		return false, false, fmt.Errorf("look for commit %s: %w", tid, err)
	case first == tid: // another transaction may have got the same tid
		return logged == token, true, nil
	}
	return false, prev < tid, nil // otherwise the rows that would tell have been pruned
}
