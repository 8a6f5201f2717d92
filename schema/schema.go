// Package schema owns the tables: it creates them in an empty database, and
// refuses, untouched, a database that this build must not use.
//
// Examine finds what a database lacks, such as a key, a trigger or a right, and gives
// the statements that mend it.
//
// FindAdditions lists the triggers, rules and the like that users have put on the tables,
// and a Tally shows whether those wrote rows that the daemon did not ask for.
//
// Each folder under migrations is one version; its files run in name order. A version
// only adds to the one before, and is applied beside running daemons.
package schema

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
)

// Version is the schema version that this build gives a new database. It serves
// every earlier one as it is.
const Version = 2

const (
	createVersionsSQL = `
CREATE TABLE pgjsonb_migration (
    version    integer PRIMARY KEY,
    applied_at timestamptz NOT NULL DEFAULT now()
)`
	recordDatabaseSQL = `INSERT INTO pgjsonb_database (history_mode) VALUES ($1)`
	historyModeSQL    = `SELECT history_mode, loading FROM pgjsonb_database`
)

// ErrLoading refuses the use of a database that holds only a part of its site.
var ErrLoading = errors.New("an import or a restore into the database is unfinished: let it end, or run the same `pgjsonb-storaged import` or `restore` again to go on")

var errNoStorage = errors.New("the database holds no storage yet: check the DSN, or run `pgjsonb-storaged serve` on it once, without --read-only")

// Options say what Prepare may do, and what it must find.
type Options struct {
	// Mode is the history mode asked for. Empty means the database's own, and
	// Free for a new one.
	Mode HistoryMode
	// Create allows an empty database to be given the schema.
	Create bool
	// Import accepts a database whose import is unfinished.
	Import bool
	// Use says which parts and rights the database must have. Create implies Writing.
	Use Use
}

// Prepare checks that the database is ours and of a version that this build knows, or
// makes it so if it is empty. It returns the database's history mode.
func Prepare(ctx context.Context, db *pg.DB, options Options) (HistoryMode, error) {
	return released.prepare(ctx, db, options)
}

func (m migrations) prepare(ctx context.Context, db *pg.DB, options Options) (HistoryMode, error) {
	if options.Create {
		options.Use = Writing
	}
	err := pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
		found, err := inspect(ctx, tx, m.last)
		if err == nil && found == 0 {
			return m.create(ctx, tx, options)
		}
		return err
	})
	if err != nil {
		return "", explain(ctx, db, options.Use, err)
	}
	if err := Examine(ctx, db, options.Use); err != nil {
		return "", err
	}
	var (
		mode    HistoryMode
		loading bool
	)
	if err := db.QueryRow(ctx, historyModeSQL).Scan(&mode, &loading); err != nil {
		return "", explain(ctx, db, options.Use, fmt.Errorf("%w: %w", errUnreadable, err))
	}
	if loading && !options.Import {
		return "", ErrLoading
	}
	if options.Mode != "" && options.Mode != mode {
		return "", fmt.Errorf("the database has history mode %q, not %q: leave out --history-mode to use it as it is, or switch with `migrate`",
			mode, options.Mode)
	}
	return mode, nil
}

// explain replaces the failure to read our tables with its cause, if that is a flaw.
func explain(ctx context.Context, db *pg.DB, use Use, err error) error {
	if !errors.Is(err, errUnreadable) {
		return err
	}
	if notWhole, ok := errors.AsType[*NotWholeError](Examine(ctx, db, max(use, Reading))); ok {
		return notWhole
	}
	return err
}

func (m migrations) create(ctx context.Context, tx pgx.Tx, options Options) error {
	if !options.Create {
		return errNoStorage
	}
	_, err := tx.Exec(ctx, pg.SchemaLockSQL+";"+createVersionsSQL) // inspect leaves the lock out where it is forbidden
	if err == nil {
		err = m.applyAfter(ctx, tx, 0)
	}
	if pg.Code(err) == pg.InsufficientPrivilege {
		return fmt.Errorf("the user needs the right to create tables and schemas, as a database's owner has (ALTER DATABASE … OWNER TO …): %w", err)
	}
	if err != nil {
		return fmt.Errorf("create the schema: %w", err)
	}
	mode := options.Mode
	if mode == "" {
		mode = Free
	}
	if _, err := tx.Exec(ctx, recordDatabaseSQL, string(mode)); err != nil {
		return fmt.Errorf("record the history mode: %w", err)
	}
	return nil
}
