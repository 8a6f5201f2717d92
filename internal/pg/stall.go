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

// A watchedConn is what the monitor knows of a pooled connection.
type watchedConn struct {
	socket       net.Conn
	pid          int32
	backendStart time.Time     // tells the backend from a later one with the same pid
	steps        atomic.Uint64 // odd while a statement is under way

	// Only watchConnections uses these.
	seen    uint64    // steps at the last check
	since   time.Time // when the connection was last seen idle or making progress
	strikes int       // checks in a row at which the server was not working on the statement
}

// A monitor tracks which pooled connections are running a statement. It is pgx's tracer,
// so pgx tells it when each begins and ends.
type monitor struct{ all sync.Map }

func (m *monitor) setBusy(conn *pgx.Conn, busy bool) {
	if found, ok := m.all.Load(conn); ok {
		if c, ok := found.(*watchedConn); ok && busy != (c.steps.Load()%2 == 1) {
			c.steps.Add(1)
		}
	}
}

func (m *monitor) TraceQueryStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	m.setBusy(conn, true)
	return ctx
}

func (m *monitor) TraceBatchStart(ctx context.Context, conn *pgx.Conn, _ pgx.TraceBatchStartData) context.Context {
	m.setBusy(conn, true)
	return ctx
}

func (m *monitor) TraceQueryEnd(_ context.Context, conn *pgx.Conn, _ pgx.TraceQueryEndData) {
	m.setBusy(conn, false)
}

func (m *monitor) TraceBatchEnd(_ context.Context, conn *pgx.Conn, _ pgx.TraceBatchEndData) {
	m.setBusy(conn, false)
}

func (*monitor) TraceBatchQuery(context.Context, *pgx.Conn, pgx.TraceBatchQueryData) {}

// Copy is CopyFrom with stall detection, where each row counts as progress. next returns nil at the end.
// It does not wait for the standby, so whoever relies on the rows must look for them first.
func (db *DB) Copy(ctx context.Context, table string, columns []string, next func() ([]any, error)) error {
	return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, localSQL); err != nil {
			return err
		}
		defer db.monitor.setBusy(tx.Conn(), false)
		db.monitor.setBusy(tx.Conn(), true)
		_, err := tx.CopyFrom(ctx, pgx.Identifier{table}, columns, pgx.CopyFromFunc(func() ([]any, error) {
			db.monitor.setBusy(tx.Conn(), false)
			defer db.monitor.setBusy(tx.Conn(), true)
			return next()
		}))
		return err
	})
}

const backendSQL = `SELECT pid, backend_start FROM pg_stat_get_activity(pg_backend_pid())`

func (m *monitor) add(ctx context.Context, conn *pgx.Conn) error {
	added := &watchedConn{socket: conn.PgConn().Conn()}
	var backendStart *time.Time // hidden from a session that has changed its role
	if err := conn.QueryRow(ctx, backendSQL).Scan(&added.pid, &backendStart); err != nil || backendStart == nil {
		return err
	}
	added.backendStart = *backendStart
	m.all.Store(conn, added)
	return nil
}

// overdue returns the connections whose statement has run for stallAfter or longer.
func (m *monitor) overdue() (found []*watchedConn) {
	for _, value := range m.all.Range {
		if c, ok := value.(*watchedConn); ok {
			if steps := c.steps.Load(); steps != c.seen || steps%2 == 0 {
				c.seen, c.since, c.strikes = steps, time.Now(), 0
			} else if time.Since(c.since) >= stallAfter {
				found = append(found, c)
			}
		}
	}
	return found
}

func (db *DB) watchConnections(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(stallCheck):
		}
		if overdue := db.monitor.overdue(); len(overdue) > 0 {
			db.closeStalled(ctx, overdue)
		}
	}
}

// A backend that is receiving or sending a large statement is at work too, for a minute.
const (
	workingSQL = `
SELECT EXISTS (SELECT FROM pg_stat_get_activity($1) WHERE backend_start = $2 AND (state = 'disabled' OR state = 'active' AND (
    coalesce(wait_event, '') NOT IN ('ClientRead', 'ClientWrite') OR state_change > now() - interval '1 minute')))`
	endBackendSQL = `SELECT pg_terminate_backend(pid) FROM pg_stat_get_activity($1) WHERE backend_start = $2`

	strikesToClose = 3
)

// closeStalled closes the connections whose backend is not working on their statement,
// so that their callers retry or fail.
func (db *DB) closeStalled(ctx context.Context, overdue []*watchedConn) {
	ctx, cancel := context.WithTimeout(ctx, stallAfter)
	defer cancel()
	conn, err := db.Connect(ctx)
	if Code(err) != "" {
		return // the server is alive but refuses the connection, so it cannot be asked
	}
	if err == nil {
		defer Close(conn)
	}
	for _, c := range overdue {
		working := false
		if err == nil {
			_ = conn.QueryRow(ctx, workingSQL, c.pid, c.backendStart).Scan(&working) // no answer is a strike too
		}
		c.strikes++
		if working {
			c.strikes = 0
		}
		if c.strikes < strikesToClose || c.steps.Load() != c.seen {
			continue
		}
		_ = c.socket.Close() // its statement reports the loss
		if err == nil {
			_, _ = conn.Exec(ctx, endBackendSQL, c.pid, c.backendStart) // if this fails, the server's own timeout frees the locks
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
