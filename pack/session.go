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

// flushEarlySQL has the kernel write pack's pages as they come. Otherwise they pile up
// and are written in one burst, which holds up commits.
const flushEarlySQL = `SET backend_flush_after = '256kB'`

// A session is the one connection that may remove things from a database. Its
// locks go when its process dies.
type session struct{ conn *pgx.Conn }

// begin opens a session that holds the lock of tryLockSQL, or returns ErrBusy.
func begin(ctx context.Context, db *pg.DB, tryLockSQL string) (*session, error) {
	conn, err := db.Connect(ctx)
	if err != nil {
		return nil, err
	}
	pg.WatchClient(ctx, conn)
	_, _ = conn.Exec(ctx, flushEarlySQL) // not every platform has it
	var locked bool
	err = conn.QueryRow(ctx, tryLockSQL).Scan(&locked)
	if err == nil && !locked {
		err = ErrBusy
	}
	if err != nil {
		pg.Close(conn)
		return nil, err
	}
	s := &session{conn}
	if err := s.refuseUnsafeAdditions(ctx); err != nil {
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

// underCommitLock runs statements as one durable transaction under the commit lock. They
// go in one round trip, so the lock never waits for this process.
func (s *session) underCommitLock(ctx context.Context, queue func(*pgx.Batch)) error {
	batch := pg.Durable()
	batch.Queue(pg.CommitLockSQL)
	queue(batch)
	return pg.SendDurable(ctx, s.conn, batch)
}

const (
	// Waits for iterators that are taking a lease, so that the next statement sees them.
	lockDatabaseRowSQL = `SELECT FROM pgjsonb_database FOR UPDATE`
	newPackTIDSQL      = `
SELECT greatest(pack_tid, least(
    $1,
    (SELECT coalesce(max(tid), 0) FROM transaction_log),
    (SELECT min(tid) FROM pgjsonb_lease WHERE expires_at > now())))`
	raiseSQL = `UPDATE pgjsonb_database SET pack_tid = (` + newPackTIDSQL + `) RETURNING pack_tid`
)

// raisePackTID moves the pack tid as near to a tid as open iterators allow, and returns it.
func (s *session) raisePackTID(ctx context.Context, wanted zodb.TID) (packed zodb.TID, err error) {
	err = s.underCommitLock(ctx, func(batch *pgx.Batch) {
		batch.Queue(lockDatabaseRowSQL)
		batch.Queue(raiseSQL, int64(wanted)).QueryRow(func(row pgx.Row) error { return row.Scan(&packed) })
	})
	if err != nil {
		return 0, fmt.Errorf("raise the pack tid: %w", err)
	}
	return packed, nil
}
