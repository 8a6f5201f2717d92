package schema

import (
	"context"
	"embed"
	"fmt"
	"io/fs"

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
)

// Migrate brings the schema to this build's Version, and the database to a history mode
// unless that is empty. It does all or nothing; with dryRun, it only plans.
func Migrate(ctx context.Context, db *pg.DB, mode HistoryMode, dryRun bool) (Plan, error) {
	return released.migrate(ctx, db, mode, dryRun)
}

func (m migrations) migrate(ctx context.Context, db *pg.DB, mode HistoryMode, dryRun bool) (plan Plan, err error) {
	conn, err := db.Connect(ctx)
	if err != nil {
		return plan, err
	}
	defer pg.Close(conn)
	if !dryRun {
		if _, err := conn.Exec(ctx, pg.PruneLockSQL); err != nil { // a pruning under way has read the old mode
			return plan, fmt.Errorf("wait for pruning and pack: %w", err)
		}
	}
	err = pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
		if plan, err = m.plan(ctx, tx, mode); err != nil || dryRun {
			return err
		}
		for _, sql := range []string{pg.DurableSQL, pg.CommitLockSQL} {
			if _, err := tx.Exec(ctx, sql); err != nil {
				return err
			}
		}
		if err := m.applyAfter(ctx, tx, plan.FromVersion); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, setModeSQL, string(plan.ToMode))
		return err
	})
	return plan, err
}

func (m migrations) plan(ctx context.Context, tx pgx.Tx, mode HistoryMode) (plan Plan, err error) {
	plan.ToVersion, plan.ToMode = m.last, mode
	if plan.FromVersion, err = inspect(ctx, tx, m.last); err != nil {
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
