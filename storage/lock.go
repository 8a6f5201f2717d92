package storage

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

const rollbackTimeout = 5 * time.Second

const (
	beginSQL = `BEGIN ISOLATION LEVEL READ COMMITTED`
	// PostgreSQL takes the lock from a daemon that has frozen.
	idleTimeoutSQL = `SELECT set_config('idle_in_transaction_session_timeout', $1, true)`
	// A statement of its own: one that also read would see the world from before the wait.
	lockSQL = `SELECT pg_advisory_xact_lock(0)`
	headSQL = `SELECT (SELECT coalesce(max(tid), 0) FROM transaction_log), pack_tid FROM pgjsonb_database`
)

// A commitLock is the SQL transaction that holds the database's one commit lock.
type commitLock struct {
	storage *Storage
	conn    *pgxpool.Conn

	// Neither changes while the lock is held.
	last, packed zodb.TID
}

// takeLock waits for the commit lock. The statements that check adds run under it,
// in the same round trip.
func (s *Storage) takeLock(ctx context.Context, check func(*pgx.Batch)) (*commitLock, error) {
	s.counters.waiting.Add(1)
	defer s.counters.waiting.Add(-1)
	select {
	case s.turn <- struct{}{}: // so that waiters do not use up the pool
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	conn, err := s.db.Acquire(ctx)
	if err != nil {
		<-s.turn
		return nil, fmt.Errorf("take the commit lock: %w", err)
	}
	l := &commitLock{storage: s, conn: conn}
	batch := &pgx.Batch{}
	batch.Queue(beginSQL)
	batch.Queue(idleTimeoutSQL, strconv.FormatInt(min(max(s.TransactionTimeout.Milliseconds(), 1), math.MaxInt32), 10))
	batch.Queue(pg.DurableSQL)
	batch.Queue(lockSQL)
	batch.Queue(headSQL).QueryRow(func(row pgx.Row) error { return row.Scan(&l.last, &l.packed) })
	check(batch)
	if err := conn.SendBatch(ctx, batch).Close(); err != nil {
		l.release()
		return nil, fmt.Errorf("take the commit lock: %w", err)
	}
	s.counters.lockedSince.Store(new(time.Now()))
	return l, nil
}

func (l *commitLock) commit(ctx context.Context) error {
	tag, err := l.conn.Exec(ctx, "COMMIT")
	if err == nil && tag.String() != "COMMIT" {
		return errors.New("PostgreSQL rolled the transaction back")
	}
	return err
}

func (l *commitLock) release() {
	if l.conn.Conn().PgConn().TxStatus() != 'I' {
		ctx, cancel := context.WithTimeout(context.Background(), rollbackTimeout)
		_, _ = l.conn.Exec(ctx, "ROLLBACK") // if this fails the pool closes the connection, to the same effect
		cancel()
	}
	l.conn.Release()
	l.storage.counters.lockedSince.Store(nil)
	<-l.storage.turn
}
