package pg

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// The SQLSTATEs that callers branch on.
const (
	CheckViolation        = "23514" // also: no partition takes the row
	ReadOnlyTransaction   = "25006"
	InsufficientPrivilege = "42501"
	LockNotAvailable      = "55P03"
	QueryCanceled         = "57014"

	idleInTransactionTimeout = "25P03"
	transactionTimeout       = "25P04"
	recoveryConflict         = "40001" // on a standby; we use no isolation level that gives it
)

// ErrBehind is for an answer from a standby that lacks commits which another has shown.
var ErrBehind = errors.New("the server is behind the last commit seen")

var errSetUp = errors.New("cannot set up a session")

const (
	retryFor   = 10 * time.Second // long enough for a restart of PostgreSQL
	retryPause = 200 * time.Millisecond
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
	if errors.As(err, &connect) || errors.Is(err, errSetUp) || errors.Is(err, ErrBehind) {
		return true
	}
	if code := Code(err); code != "" {
		return strings.HasPrefix(code, "08") || strings.HasPrefix(code, "57P") ||
			code == idleInTransactionTimeout || code == transactionTimeout || code == recoveryConflict
	}
	return errors.As(err, &network) || errors.Is(err, io.ErrUnexpectedEOF) ||
		errors.Is(err, pgconn.ErrConnClosed) || pgconn.SafeToRetry(err)
}

// Retry repeats step, which must be safe to repeat, while the database is
// unavailable, for a few seconds at most.
func (db *DB) Retry(ctx context.Context, step func() error) error {
	var since time.Time
	for {
		err := step()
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
