package pg

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"pgjsonb-storaged/internal/zodb"
)

// The SQLSTATEs that callers branch on.
const (
	CheckViolation        = "23514" // also: no partition takes the row
	ReadOnlyTransaction   = "25006"
	InsufficientPrivilege = "42501"
	Deadlock              = "40P01"
	LockNotAvailable      = "55P03"
	QueryCanceled         = "57014"

	idleInTransactionTimeout = "25P03"
	transactionTimeout       = "25P04"
	recoveryConflict         = "40001" // on a standby; we use no isolation level that gives it
)

// ErrBehind means that the server lacks a commit that this daemon has already seen, as after a failover.
var ErrBehind = errors.New("the server is behind the last commit seen")

// HasCommit returns the SQL condition that this server has the commit whose tid is in a
// parameter, such as "$2". A later commit proves nothing: after a failover it may continue
// another history. The log's rows at or below the pack tid may have been pruned.
func HasCommit(parameter string) string {
	return "(EXISTS (SELECT FROM transaction_log WHERE tid = " + parameter + ") OR (SELECT pack_tid FROM pgjsonb_database) >= " + parameter + ")"
}

var hasCommitSQL = "SELECT " + HasCommit("$1")

// QueueHasCommit makes a batch fail with ErrBehind on a server that lacks a commit.
func QueueHasCommit(batch *pgx.Batch, tid zodb.TID) {
	batch.Queue(hasCommitSQL, int64(tid)).QueryRow(func(row pgx.Row) error {
		var has bool
		if err := row.Scan(&has); err != nil || has {
			return err
		}
		return ErrBehind
	})
}

var errSetUp = errors.New("cannot set up a session")

const (
	retryFor   = 10 * time.Second // long enough for a restart of PostgreSQL
	retryPause = 200 * time.Millisecond

	maxDeadlocks = 10
)

// Code returns err's SQLSTATE, or "" if the server did not send it.
func Code(err error) string {
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok {
		return failure.Code
	}
	return ""
}

// Unavailable reports whether err is the loss of a connection or the failure to
// make one, rather than a fault of the statement.
func Unavailable(err error) bool {
	var (
		connect *pgconn.ConnectError
		network *net.OpError
	)
	if err == nil {
		return false
	}
	if errors.As(err, &connect) || errors.Is(err, errSetUp) || errors.Is(err, ErrBehind) || errors.Is(err, ErrUnconfirmed) {
		return true
	}
	if code := Code(err); code != "" {
		return strings.HasPrefix(code, "08") || strings.HasPrefix(code, "57P") ||
			code == idleInTransactionTimeout || code == transactionTimeout || code == recoveryConflict
	}
	return errors.As(err, &network) || errors.Is(err, io.ErrUnexpectedEOF) ||
		errors.Is(err, pgconn.ErrConnClosed) || pgconn.SafeToRetry(err)
}

// Retry repeats step while the database is unavailable, for a few seconds at most, and after a deadlock.
//
// The next attempt may meet another server, or one that has forgotten the last commits.
// So a step takes nothing on trust from earlier statements: one that reads checks HasCommit,
// and one that writes checks what it builds on, in its own transaction.
func (db *DB) Retry(ctx context.Context, step func() error) error {
	var since time.Time
	for deadlocks := 0; ; {
		err := step()
		if Code(err) == Deadlock && deadlocks < maxDeadlocks { // PostgreSQL has rolled the step back, and the other side goes on
			deadlocks++
			continue
		}
		if !Unavailable(err) || ctx.Err() != nil {
			return err
		}
		if since.IsZero() {
			since = time.Now()
			db.Reset() // whatever ended this connection has probably ended the idle ones
			db.Reserved.Reset()
			continue
		}
		if time.Since(since) > retryFor {
			return err
		}
		select {
		case <-ctx.Done():
			return err
		case <-time.After(retryPause):
		}
	}
}
