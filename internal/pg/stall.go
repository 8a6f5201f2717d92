package pg

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// A statement may rightly take any time: it may be waiting for the commit lock. So one
// that has run for stallAfter is not timed out, but the server is asked whether it is
// still working on it. That finds a proxy or firewall that has stopped passing data.
const (
	stallAfter = 5 * time.Second
	stallCheck = time.Second
)

// A link is a pooled connection, as the watch sees it.
type link struct {
	socket net.Conn
	pid    int32
	born   time.Time     // of its backend, since pids are reused
	steps  atomic.Uint64 // odd while a statement is under way

	// For the watch alone.
	seen    uint64
	since   time.Time
	strikes int
}

// links is pgx's tracer, by which it knows when statements begin and end.
type links struct{ all sync.Map }

func (l *links) step(conn *pgx.Conn, busy bool) {
	if found, ok := l.all.Load(conn); ok {
		if link, ok := found.(*link); ok && busy != (link.steps.Load()%2 == 1) {
			link.steps.Add(1)
		}
	}
}

func (l *links) TraceQueryStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	l.step(conn, true)
	return ctx
}

func (l *links) TraceBatchStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceBatchStartData) context.Context {
	l.step(conn, true)
	return ctx
}

func (l *links) TraceQueryEnd(_ context.Context, conn *pgx.Conn, _ pgx.TraceQueryEndData) {
	l.step(conn, false)
}

func (l *links) TraceBatchEnd(_ context.Context, conn *pgx.Conn, _ pgx.TraceBatchEndData) {
	l.step(conn, false)
}

func (*links) TraceBatchQuery(context.Context, *pgx.Conn, pgx.TraceBatchQueryData) {}

// Copy is CopyFrom under the watch, for which each row is progress. next returns nil at the end.
// It does not wait for the standby, so whoever relies on the rows must look for them first.
func (db *DB) Copy(ctx context.Context, table string, columns []string, next func() ([]any, error)) error {
	return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, localSQL); err != nil {
			return err
		}
		defer db.links.step(tx.Conn(), false)
		db.links.step(tx.Conn(), true)
		_, err := tx.CopyFrom(ctx, pgx.Identifier{table}, columns, pgx.CopyFromFunc(func() ([]any, error) {
			db.links.step(tx.Conn(), false)
			defer db.links.step(tx.Conn(), true)
			return next()
		}))
		return err
	})
}

const backendSQL = `SELECT pid, backend_start FROM pg_stat_get_activity(pg_backend_pid())`

func (l *links) add(ctx context.Context, conn *pgx.Conn) error {
	added := &link{socket: conn.PgConn().Conn()}
	var born *time.Time // hidden from a session that has changed its role
	if err := conn.QueryRow(ctx, backendSQL).Scan(&added.pid, &born); err != nil || born == nil {
		return err
	}
	added.born = *born
	l.all.Store(conn, added)
	return nil
}

// overdue returns the links whose statement has not ended for a while.
func (l *links) overdue() (found []*link) {
	for _, value := range l.all.Range {
		if link, ok := value.(*link); ok {
			if steps := link.steps.Load(); steps != link.seen || steps%2 == 0 {
				link.seen, link.since, link.strikes = steps, time.Now(), 0
			} else if time.Since(link.since) >= stallAfter {
				found = append(found, link)
			}
		}
	}
	return found
}

func (db *DB) watchLinks(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(stallCheck):
		}
		if overdue := db.links.overdue(); len(overdue) > 0 {
			db.cutStalled(ctx, overdue)
		}
	}
}

// A backend that is receiving or sending a large statement is at work too, for a minute.
const (
	workingSQL = `
SELECT EXISTS (SELECT FROM pg_stat_get_activity($1) WHERE backend_start = $2 AND (state = 'disabled' OR state = 'active' AND (
    coalesce(wait_event, '') NOT IN ('ClientRead', 'ClientWrite') OR state_change > now() - interval '1 minute')))`
	endBackendSQL = `SELECT pg_terminate_backend(pid) FROM pg_stat_get_activity($1) WHERE backend_start = $2`

	strikesToCut = 3
)

// cutStalled closes the links that nobody serves, so that their callers retry or fail.
func (db *DB) cutStalled(ctx context.Context, overdue []*link) {
	ctx, cancel := context.WithTimeout(ctx, stallAfter)
	defer cancel()
	conn, err := db.Connect(ctx)
	if Code(err) != "" {
		return // the server answers, and has no room for us
	}
	if err == nil {
		defer Close(conn)
	}
	for _, link := range overdue {
		working := false
		if err == nil {
			_ = conn.QueryRow(ctx, workingSQL, link.pid, link.born).Scan(&working) // no answer is a strike too
		}
		if link.strikes++; working {
			link.strikes = 0
		}
		if link.strikes < strikesToCut || link.steps.Load() != link.seen {
			continue
		}
		_ = link.socket.Close() // its statement reports the loss
		if err == nil {
			_, _ = conn.Exec(ctx, endBackendSQL, link.pid, link.born) // or the server's own timeout frees its locks
		}
	}
}

// keepAlive finds a machine that has gone, on the connections outside the pool too.
func keepAlive(config *pgconn.Config) {
	dialer := net.Dialer{
		Timeout:         config.ConnectTimeout,
		KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: 15 * time.Second, Interval: 5 * time.Second, Count: 3},
	}
	config.DialFunc = dialer.DialContext
}
