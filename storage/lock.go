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
	"pgjsonb-storaged/schema"
)

const (
	rollbackTimeout = 5 * time.Second
	lockWatch       = time.Second
)

const (
	beginSQL = `BEGIN ISOLATION LEVEL READ COMMITTED`
	headSQL  = `SELECT (SELECT coalesce(max(tid), 0) FROM transaction_log), pack_tid, loading FROM pgjsonb_database`
)

// A commitLock is the SQL transaction that holds the database's one commit lock.
type commitLock struct {
	storage *Storage
	conn    *pgxpool.Conn

	// Neither changes while the lock is held.
	last   zodb.TID // the database's last commit
	packed zodb.TID // revisions superseded up to here may be gone
}

// takeLock waits for the commit lock. The statements that queue adds run under it, in the
// same round trip. queue is called once no other transaction of this process holds the lock.
func (s *Storage) takeLock(ctx context.Context, queue func(*commitLock, *pgx.Batch)) (*commitLock, error) {
	s.counters.waiting.Add(1)
	defer s.counters.waiting.Add(-1)
	asked := time.Now()
	select {
	case s.lockQueue <- struct{}{}: // so that waiters do not use up the pool
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	conn, err := s.db.Acquire(ctx)
	if err != nil {
		<-s.lockQueue
		return nil, fmt.Errorf("take the commit lock: %w", err)
	}
	l, held := &commitLock{storage: s, conn: conn}, false
	defer func() {
		if !held { // after a panic in queue too
			l.release()
		}
	}()
	waitedHere, waitedThere := time.Since(asked), time.Duration(0)
	batch := &pgx.Batch{}
	batch.Queue(beginSQL)
	batch.Queue(pg.VoteLockSQL, strconv.FormatInt(min(max(s.TransactionTimeout.Milliseconds(), 1), math.MaxInt32), 10)).
		QueryRow(func(row pgx.Row) error { return row.Scan(nil, nil, nil, &waitedThere) })
	queue(l, batch)
	if err := conn.SendBatch(ctx, batch).Close(); err != nil {
		return nil, fmt.Errorf("take the commit lock: %w", err)
	}
	held = true
	s.counters.lockWait.Add(waitedHere + max(waitedThere, 0))
	s.counters.lockedSince.Store(new(time.Now()))
	return l, nil
}

// send is one more round trip under the lock.
func (l *commitLock) send(ctx context.Context, queue func(*pgx.Batch)) error {
	batch := &pgx.Batch{}
	queue(batch)
	return l.conn.SendBatch(ctx, batch).Close()
}

// check is send for a vote's checks, in the form that takeLock takes too.
func (l *commitLock) check(ctx context.Context, queue func(*commitLock, *pgx.Batch)) error {
	if err := l.send(ctx, func(batch *pgx.Batch) { queue(l, batch) }); err != nil {
		return fmt.Errorf("check serials: %w", err)
	}
	return nil
}

// queueHead reads where the database stands.
func (l *commitLock) queueHead(batch *pgx.Batch) {
	batch.Queue(headSQL).QueryRow(func(row pgx.Row) error { return l.scanHead(row) })
}

// scanHead reads a row that begins with the columns of headSQL.
func (l *commitLock) scanHead(row pgx.Row, rest ...any) error {
	var loading bool
	if err := row.Scan(append([]any{&l.last, &l.packed, &loading}, rest...)...); err != nil || !loading {
		return err
	}
	return schema.ErrLoading
}

// confirm asks whether the lock is still held, if the work that began then was slow.
// PostgreSQL's replies may have lain unread while this process was frozen, and the idle
// timeout may have ended the session since. A vote can be tried again; a finish cannot.
func (l *commitLock) confirm(ctx context.Context, began time.Time) error {
	if time.Since(began) < l.storage.TransactionTimeout/2 {
		return nil
	}
	if _, err := l.conn.Exec(ctx, "SELECT"); err != nil {
		return fmt.Errorf("confirm the commit lock: %w", err)
	}
	return nil
}

// commit returns nil only if the transaction will survive a crash and a failover.
func (l *commitLock) commit(ctx context.Context) error {
	defer l.storage.counters.startWork()()
	return pg.Confirmed(l.conn.Conn(), func() error {
		tag, err := l.conn.Exec(ctx, "COMMIT")
		if err == nil && tag.String() != "COMMIT" {
			return errors.New("PostgreSQL rolled the transaction back")
		}
		return err
	})
}

func (l *commitLock) release() {
	if l.conn.Conn().PgConn().TxStatus() != 'I' {
		ctx, cancel := context.WithTimeout(context.Background(), rollbackTimeout)
		_, _ = l.conn.Exec(ctx, "ROLLBACK") // if this fails the pool closes the connection, to the same effect
		cancel()
	}
	l.conn.Release()
	l.storage.counters.lockedSince.Store(nil)
	<-l.storage.lockQueue
}

// PostgreSQL's idle timeout does not run in the middle of a statement, which is where
// a daemon that froze while sending or reading leaves its session.
const evictFrozenSQL = `
SELECT count(pg_terminate_backend(a.pid))
FROM pg_stat_activity a
WHERE a.datname = current_database() AND a.application_name = current_setting('application_name')
  AND a.state = 'active' AND a.wait_event IN ('ClientRead', 'ClientWrite') AND a.state_change < now() - $1::interval
  AND a.pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted AND (classid, objid, objsubid) = (0, 0, 1))`

// watchLock takes the commit lock from a frozen daemon that writers here wait for.
func (s *Storage) watchLock(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(lockWatch):
		}
		if s.counters.waiting.Load() == 0 {
			continue
		}
		var evicted int64
		if err := s.db.QueryRow(ctx, evictFrozenSQL, s.TransactionTimeout).Scan(&evicted); err != nil && ctx.Err() == nil {
			s.Log.Warn("cannot look for a frozen holder of the commit lock", "error", err)
		}
		if evicted > 0 {
			s.Log.Warn("took the commit lock from a daemon that had stopped in mid-statement")
		}
	}
}
