package pg

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// DurableSQL makes the current transaction's COMMIT wait for the disk, and for the
// synchronous standby if there is one. It keeps remote_write and remote_apply.
// It sets the value even where it is right, or a reload could lower it before the COMMIT.
const DurableSQL = `
SELECT CASE WHEN current_setting('synchronous_commit') IN ('remote_write', 'remote_apply')
            THEN set_config('synchronous_commit', current_setting('synchronous_commit'), true)
            ELSE set_config('synchronous_commit', 'on', true) END`

// localSQL lets the current transaction's COMMIT return without the standby.
const localSQL = `SELECT set_config('synchronous_commit', 'local', true)`

// ErrUnconfirmed is for a commit that the primary has made and the standby may lack. Whether
// it lasts is unknown: a failover would lose it.
var ErrUnconfirmed = errors.New("the wait for the synchronous standby was cancelled, so a failover may still lose the commit")

// Durable starts a batch for SendDurable.
//
// PostgreSQL waits for the standby only after a transaction that wrote something. So a batch
// that may be repeated must write again, even if it finds its work done.
func Durable() *pgx.Batch {
	batch := &pgx.Batch{}
	batch.Queue(DurableSQL)
	return batch
}

// Local starts a batch whose loss in a failover would be noticed, or would do no harm.
// It goes through while the standby is away.
func Local() *pgx.Batch {
	batch := &pgx.Batch{}
	batch.Queue(localSQL)
	return batch
}

// ExecLocal runs one statement as a Local batch.
func ExecLocal(ctx context.Context, q Querier, sql string, args ...any) error {
	batch := Local()
	batch.Queue(sql, args...)
	return q.SendBatch(ctx, batch).Close()
}

// A cancelled wait for the standby is no error to PostgreSQL. It sends a warning from this
// function of its source, and reports success. The warning's text depends on the server's language.
const standbyWaitRoutine = "SyncRepWaitForLSN"

const cancelledKey = "standby wait cancelled"

func noteCancelledWait(conn *pgconn.PgConn, notice *pgconn.Notice) {
	if notice.Routine == standbyWaitRoutine {
		conn.CustomData()[cancelledKey] = true
	}
}

// WaitWasCancelled reports whether a commit on conn has returned without the synchronous
// standby's answer, since Confirmed began.
func WaitWasCancelled(conn *pgx.Conn) bool {
	return conn.PgConn().CustomData()[cancelledKey] != nil
}

// Confirmed runs commit, which ends a transaction on conn that began with DurableSQL.
// It returns nil only if that transaction will survive a crash and a failover.
func Confirmed(conn *pgx.Conn, commit func() error) error {
	delete(conn.PgConn().CustomData(), cancelledKey)
	if err := commit(); err != nil {
		return err
	}
	if WaitWasCancelled(conn) {
		return ErrUnconfirmed
	}
	return nil
}

// SendDurable commits a batch that Durable began, as Confirmed does.
func SendDurable(ctx context.Context, conn *pgx.Conn, batch *pgx.Batch) error {
	return Confirmed(conn, func() error { return conn.SendBatch(ctx, batch).Close() })
}

// SendDurable is the function of that name, on a connection that Write lends.
func (db *DB) SendDurable(ctx context.Context, batch *pgx.Batch) error {
	return db.Write(ctx, func(conn *pgx.Conn) error { return SendDurable(ctx, conn, batch) })
}

// Write lends a pooled connection to a short write that may have to wait, for the standby or
// for a lock. Such writes take only a quarter of the pool between them, so that reads go on.
func (db *DB) Write(ctx context.Context, write func(*pgx.Conn) error) error {
	select {
	case db.writers <- struct{}{}:
		defer func() { <-db.writers }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return db.AcquireFunc(ctx, func(conn *pgxpool.Conn) error { return write(conn.Conn()) })
}

// Writing reports whether any Write is under way.
func (db *DB) Writing() bool { return len(db.writers) > 0 }
