package schema

import (
	"context"
	"embed"
	"fmt"
	"io/fs"
	"time"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
)

//go:embed migrations
var migrationFiles embed.FS

// migrations are the steps up to a last version.
type migrations struct {
	files fs.FS
	last  int
}

var released = migrations{migrationFiles, Version}

// A Plan is what Migrate does.
type Plan struct {
	FromVersion, ToVersion int
	FromMode, ToMode       HistoryMode
}

const (
	modeSQL          = `SELECT history_mode FROM pgjsonb_database`
	setModeSQL       = `UPDATE pgjsonb_database SET history_mode = $1`
	recordVersionSQL = `INSERT INTO pgjsonb_migration (version) VALUES ($1)`

	// This lock stops no reader and no writer. It makes autovacuum give way, which
	// PostgreSQL does only for one who has waited for deadlock_timeout.
	stopVacuumSQL = `
SELECT set_config('lock_timeout', (setting::integer + 500)::text, true) FROM pg_settings WHERE name = 'deadlock_timeout';
DO $$ BEGIN
    EXECUTE (SELECT format('LOCK TABLE %s IN SHARE UPDATE EXCLUSIVE MODE', string_agg(tgrelid::regclass::text, ', ' ORDER BY tgrelid))
             FROM pg_trigger WHERE tgname = 'pgjsonb_guard' AND pg_table_is_visible(tgrelid));
END $$`

	// Commits wait behind whatever the migration waits for, so it soon gives up and tries again.
	shortWaitsSQL = `SET LOCAL lock_timeout = '200ms'`

	// New parts go into the tables' schema and belong to the tables' owner, whoever migrates.
	asOwnerSQL = `
SELECT set_config('search_path', relnamespace::regnamespace::text, true), set_config('role', pg_get_userbyid(relowner), true)
FROM pg_class WHERE oid = 'object_state'::regclass`

	migratePause = time.Second
)

// Migrate brings the schema to this build's Version, and the database to a history mode
// unless that is empty. It does all or nothing; with dryRun, it only plans.
//
// It runs beside daemons. While another session holds a lock that it needs, it lets
// commits pass and tries again, until ctx ends.
func Migrate(ctx context.Context, db *pg.DB, mode HistoryMode, dryRun bool) (Plan, error) {
	return released.migrate(ctx, db, mode, dryRun)
}

func (m migrations) migrate(ctx context.Context, db *pg.DB, mode HistoryMode, dryRun bool) (plan Plan, err error) {
	if _, err := m.prepare(ctx, db, Options{Import: true, Use: Checking}); err != nil {
		return plan, err
	}
	conn, err := db.Connect(ctx)
	if err != nil {
		return plan, err
	}
	defer pg.Close(conn)
	for {
		plan, err = m.attempt(ctx, conn, mode, dryRun)
		if code := pg.Code(err); code != pg.LockNotAvailable && code != pg.Deadlock {
			return plan, err
		}
		select {
		case <-ctx.Done():
			return plan, ctx.Err()
		case <-time.After(migratePause):
		}
	}
}

func (m migrations) attempt(ctx context.Context, conn *pgx.Conn, mode HistoryMode, dryRun bool) (plan Plan, err error) {
	err = pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
		plan, err = m.plan(ctx, tx, mode)
		return err
	})
	if err != nil || dryRun || plan.changesNothing() {
		return plan, err
	}
	// A pruning under way has read the old mode. This wait may be long, so it comes
	// before the schema lock, which every command takes when it starts.
	if _, err := conn.Exec(ctx, pg.PruneLockSQL); err != nil {
		return plan, fmt.Errorf("wait for pruning and pack: %w", err)
	}
	err = pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
		plan, err = m.plan(ctx, tx, mode) // another migration may have come first
		if err != nil {
			return err
		}
		return m.carryOut(ctx, tx, plan)
	})
	return plan, err
}

func (p Plan) changesNothing() bool { return p.FromVersion == p.ToVersion && p.FromMode == p.ToMode }

func (m migrations) carryOut(ctx context.Context, tx pgx.Tx, plan Plan) error {
	steps := []string{pg.DurableSQL, pg.CommitLockSQL}
	if plan.FromVersion < plan.ToVersion {
		steps = []string{pg.DurableSQL, stopVacuumSQL, shortWaitsSQL, pg.CommitLockSQL, asOwnerSQL}
	}
	for _, sql := range steps {
		if _, err := tx.Exec(ctx, sql); err != nil {
			return fmt.Errorf("begin the migration: %w", err)
		}
	}
	if err := m.applyAfter(ctx, tx, plan.FromVersion); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, setModeSQL, string(plan.ToMode))
	return err
}

func (m migrations) plan(ctx context.Context, tx pgx.Tx, mode HistoryMode) (plan Plan, err error) {
	plan.ToVersion, plan.ToMode = m.last, mode
	plan.FromVersion, err = inspect(ctx, tx, m.last)
	if err != nil {
		return plan, err
	}
	if plan.FromVersion == 0 {
		return plan, errNoStorage
	}
	if err := tx.QueryRow(ctx, modeSQL).Scan(&plan.FromMode); err != nil {
		return plan, fmt.Errorf("read the history mode: %w", err)
	}
	if mode == "" {
		plan.ToMode = plan.FromMode
	}
	return plan, nil
}

func (m migrations) applyAfter(ctx context.Context, tx pgx.Tx, found int) error {
	for version := found + 1; version <= m.last; version++ {
		if err := m.apply(ctx, tx, version); err != nil {
			return fmt.Errorf("make schema version %d: %w", version, err)
		}
	}
	return nil
}

func (m migrations) apply(ctx context.Context, tx pgx.Tx, version int) error {
	names, err := fs.Glob(m.files, fmt.Sprintf("migrations/%04d/*.sql", version))
	if err != nil {
		return err
	}
	for _, name := range names {
		sql, err := fs.ReadFile(m.files, name)
		if err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, string(sql)); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	_, err = tx.Exec(ctx, recordVersionSQL, version)
	return err
}
