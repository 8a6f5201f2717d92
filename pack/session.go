// Package pack removes what nobody can ask for any more: old revisions, and
// objects that are out of reach. It runs beside writers, does its work inside
// PostgreSQL, and may be killed at any point.
//
// It first raises the database's pack tid under the commit lock, and only then
// removes what was superseded at or before it. So a vote, which holds that lock,
// can trust all history after the pack tid that it reads.
package pack

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// ErrBusy means that another process is packing or pruning the database.
var ErrBusy = errors.New("the database is already being packed")

const unlockSQL = `SELECT pg_advisory_unlock_all()`

// Pages that pile up in the kernel are written in one burst, and commits wait behind it.
const writeBehindSQL = `SET backend_flush_after = '256kB'`

// A session is the one connection that may remove things from a database. Its
// locks go when its process dies.
type session struct{ conn *pgx.Conn }

func begin(ctx context.Context, db *pg.DB, tryLockSQL string) (*session, error) {
	conn, err := db.Connect(ctx)
	if err != nil {
		return nil, err
	}
	pg.WatchClient(ctx, conn)
	_, _ = conn.Exec(ctx, writeBehindSQL) // not every platform has it
	var locked bool
	if err = conn.QueryRow(ctx, tryLockSQL).Scan(&locked); err == nil && !locked {
		err = ErrBusy
	}
	if err != nil {
		pg.Close(conn)
		return nil, err
	}
	s := &session{conn}
	if err := s.refuseAdditions(ctx); err != nil {
		s.end(ctx)
		return nil, err
	}
	return s, nil
}

// beginPack refuses to run beside another pack, but waits for pruning.
func beginPack(ctx context.Context, db *pg.DB) (*session, error) {
	s, err := begin(ctx, db, pg.TryPackLockSQL)
	if err != nil {
		return nil, err
	}
	if _, err := s.conn.Exec(ctx, pg.PruneLockSQL); err != nil {
		s.end(ctx)
		return nil, fmt.Errorf("wait for pruning: %w", err)
	}
	return s, nil
}

// end unlocks before it closes, since the server notices a close only later.
func (s *session) end(ctx context.Context) {
	_, _ = s.conn.Exec(ctx, unlockSQL) // closing unlocks too
	pg.Close(s.conn)
}

// lockedBatch runs statements as one durable transaction under the commit lock. They
// go in one round trip, so the lock never waits for this process.
func (s *session) lockedBatch(ctx context.Context, queue func(*pgx.Batch)) error {
	batch := pg.Durable()
	batch.Queue(pg.CommitLockSQL)
	queue(batch)
	return pg.SendDurable(ctx, s.conn, batch)
}

const (
	// Waits for iterators that are taking a lease, so that the next statement sees them.
	lockFactsSQL = `SELECT FROM pgjsonb_database FOR UPDATE`
	raisedSQL    = `
SELECT greatest(pack_tid, least(
    $1,
    (SELECT coalesce(max(tid), 0) FROM transaction_log),
    (SELECT min(tid) FROM pgjsonb_lease WHERE expires_at > now())))`
	raiseSQL = `UPDATE pgjsonb_database SET pack_tid = (` + raisedSQL + `) RETURNING pack_tid`
)

// raise moves the pack tid as near to a tid as open iterators allow, and returns it.
func (s *session) raise(ctx context.Context, wanted zodb.TID) (packed zodb.TID, err error) {
	err = s.lockedBatch(ctx, func(batch *pgx.Batch) {
		batch.Queue(lockFactsSQL)
		batch.Queue(raiseSQL, int64(wanted)).QueryRow(func(row pgx.Row) error { return row.Scan(&packed) })
	})
	if err != nil {
		return 0, fmt.Errorf("raise the pack tid: %w", err)
	}
	return packed, nil
}
