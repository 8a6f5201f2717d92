// Package pg owns the daemon's connections to PostgreSQL: the pool, the settings of
// each session, and the advisory locks. It promises that
//
//   - a commit made through Confirmed or SendDurable survives a crash and a failover,
//   - Retry repeats a step only after a deadlock, or an error that Unavailable accepts,
//   - a pooled connection that has stalled is closed, so that its caller does not hang,
//   - no error of its own holds a password.
package pg

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

const (
	defaultPoolSize = 8
	minPoolSize     = 2 // a vote holds one connection while loads use another
	connectTimeout  = 10 * time.Second
)

// Pooled statements find rows by key. A prepared plan outlives the statistics it
// was made from, so one made for an empty table must still be right for a full one.
const servingSettingsSQL = `
SET enable_seqscan = off;
SET enable_bitmapscan = off;
SET enable_hashjoin = off;
SET enable_mergejoin = off;
SET plan_cache_mode = force_generic_plan`

// A role's own timeouts would turn a wait for the commit lock into an error.
// A warning is the only sign of a cancelled wait for the standby, so none may be hidden.
// Without row_security, a policy that would hide rows from us is an error instead.
// pgjsonb.writer passes the triggers that refuse changes made by hand.
const sessionSettingsSQL = `
SET jit = off;
SET row_security = off;
SET client_min_messages = warning;
SET lock_timeout = 0;
SET statement_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SELECT set_config(name, '0', false) FROM pg_settings WHERE name IN ('idle_session_timeout', 'transaction_timeout');
SET pgjsonb.writer = on;
SET default_transaction_isolation = 'read committed'`

// WholeJoinsSQL goes before a join of whole tables, to the end of the transaction. With no
// statistics, as after an import, the planner might compare every row with every other.
const WholeJoinsSQL = `SET LOCAL enable_nestloop = off; SET LOCAL enable_hashjoin = on; SET LOCAL enable_seqscan = on`

// WatchClient makes the server end a long statement once this process has died.
func WatchClient(ctx context.Context, conn *pgx.Conn) {
	_, _ = conn.Exec(ctx, `SET client_connection_check_interval = '200ms'`) // not every platform has it
}

// A Querier is a pool, a connection or a transaction.
type Querier interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
	SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults
}

// A DB is one database. Its pool is for short statements that find rows by key;
// scans and long work take a connection of their own from Connect.
type DB struct {
	*pgxpool.Pool
	// Reserved is one more connection, for the commit feed. A vote may need the feed while
	// loads fill the pool, and those may wait behind an ALTER TABLE that waits for the vote.
	Reserved *pgxpool.Pool

	writers   chan struct{} // bounds Write
	monitor   *monitor
	stopWatch func()
}

// Open connects to the database that dsn names. What dsn leaves out comes from
// libpq's PG* variables and password file.
func Open(ctx context.Context, dsn string) (*DB, error) {
	config, err := parse(dsn)
	if err != nil {
		return nil, err
	}
	if err := checkSessions(ctx, config.ConnConfig); err != nil {
		return nil, err
	}
	db := &DB{monitor: &monitor{}, writers: make(chan struct{}, max(config.MaxConns/4, 1))}
	config.ConnConfig.OnNotice = noteCancelledWait
	config.ConnConfig.Tracer, config.PingTimeout = db.monitor, stallAfter
	config.BeforeClose = func(conn *pgx.Conn) { db.monitor.all.Delete(conn) }
	config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		if err := setUp(ctx, conn, sessionSettingsSQL+";"+servingSettingsSQL); err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(ctx, connectTimeout)
		defer cancel()
		return db.monitor.add(ctx, conn)
	}
	db.Pool, err = pgxpool.NewWithConfig(context.WithoutCancel(ctx), config)
	if err != nil {
		return nil, fmt.Errorf("open PostgreSQL: %w", err)
	}
	config = config.Copy()
	config.MaxConns, config.MinConns, config.MinIdleConns = 1, 0, 0
	db.Reserved, err = pgxpool.NewWithConfig(context.WithoutCancel(ctx), config)
	if err != nil {
		db.Pool.Close()
		return nil, fmt.Errorf("open PostgreSQL: %w", err)
	}
	var watch sync.WaitGroup
	watching, stop := context.WithCancel(context.WithoutCancel(ctx))
	watch.Go(func() { db.watchConnections(watching) })
	db.stopWatch = func() {
		stop()
		watch.Wait()
	}
	return db, nil
}

// Close waits until all pooled connections are released, and ends them.
func (db *DB) Close() {
	db.Pool.Close()
	db.Reserved.Close()
	db.stopWatch()
}

func setUp(ctx context.Context, conn *pgx.Conn, settings string) error {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if _, err := conn.Exec(ctx, settings); err != nil {
		return fmt.Errorf("%w: %w", errSetUp, err)
	}
	return nil
}

// Connect opens a connection outside the pool. It lacks the pool's planner settings, so it can scan and join.
func (db *DB) Connect(ctx context.Context) (*pgx.Conn, error) {
	conn, err := pgx.ConnectConfig(ctx, db.Config().ConnConfig)
	if err != nil {
		return nil, err
	}
	if err := setUp(ctx, conn, sessionSettingsSQL); err != nil {
		Close(conn)
		return nil, err
	}
	return conn, nil
}

// Close ends a connection that Connect gave, even if the server has stalled.
func Close(conn *pgx.Conn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx) // the socket is closed whatever the server answers
}
