package schema

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
)

// A Use is what a database is wanted for. It decides whose rights are examined, and which.
type Use int

const (
	// Salvaging takes a database as it is, so that what is left of it can be looked at and exported.
	Salvaging Use = iota
	// Reading needs every part, and the right to read what clients load.
	Reading
	// Writing needs every part, and a role that owns them and can make partitions.
	Writing
	// Checking is Writing for a role that is set up to write. For an administrator or a
	// reader it is Reading, and Writing on behalf of the tables' owner.
	Checking
)

// homeSQL finds the first schema on the search path that holds our tables. It reads the path
// as text too, because current_schemas leaves out a schema that the role may not use.
// The last column is true for a role that is meant to write, and false for an administrator or a reader.
const homeSQL = `
SELECT quote_ident(n.nspname), quote_ident(current_user), quote_ident(pg_get_userbyid(c.relowner)),
       NOT (r.rolsuper OR r.rolcreaterole) AND (pg_has_role(d.datdba, 'USAGE') OR has_table_privilege(c.oid, 'INSERT'))
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, pg_roles r, pg_database d
WHERE r.rolname = current_user AND d.datname = current_database()
  AND c.relname IN ('object_state', 'pgjsonb_database', 'pgjsonb_migration')
  AND (n.nspname = ANY (current_schemas(false))
       OR quote_ident(n.nspname) = ANY (regexp_split_to_array(current_setting('search_path'), ', *')))
ORDER BY array_position(current_schemas(false), n.nspname), c.relname LIMIT 1`

// An examination compares one database with the list of its version's parts.
type examination struct {
	tx   pgx.Tx
	home string // the schema that holds the tables

	// Roles, quoted for SQL.
	user, owner string
	writer      string // empty if none is examined

	expected, found []part
	flaws           []Flaw
}

// Examine returns a *NotWholeError if the database lacks a part or a right that this use
// needs. It changes nothing, works on a standby, and ignores what users have added.
func Examine(ctx context.Context, db *pg.DB, use Use) error {
	if use == Salvaging {
		return nil
	}
	var e examination
	options := pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly} // a migration may commit meanwhile
	err := pgx.BeginTxFunc(ctx, db, options, func(tx pgx.Tx) error {
		e.tx = tx
		return e.run(ctx, use)
	})
	switch {
	case errors.Is(err, errNoStorage):
		return err
	case err != nil:
		return fmt.Errorf("examine the database: %w", err)
	case len(e.flaws) == 0:
		return nil
	}
	notWhole := &NotWholeError{Flaws: e.flaws}
	if notWhole.Lost() {
		notWhole.Flaws = slices.DeleteFunc(e.flaws, func(flaw Flaw) bool { return flaw.Mend != "" })
	}
	return notWhole
}

func (e *examination) run(ctx context.Context, use Use) error {
	if err := e.findHome(ctx, use); err != nil {
		return err
	}
	if _, err := e.tx.Exec(ctx, catalogSettingsSQL); err != nil {
		return err
	}
	version, err := e.readVersion(ctx)
	if err != nil {
		return err
	}
	e.expected, err = expectedParts(version, e.home)
	if err != nil {
		return err
	}
	// Look for the parts of the latest version. If this role cannot read the version,
	// the database may have those, and the rights to them must be checked too.
	latest, err := expectedParts(Version, e.home)
	if err != nil {
		return err
	}
	var names []string
	for _, p := range latest {
		names = append(names, p.Name)
	}
	e.found, err = readParts(ctx, e.tx, e.home, names)
	if err != nil {
		return err
	}
	if err := e.checkRights(ctx); err != nil { // first: the owner of a new part needs them
		return err
	}
	if err := e.checkTables(ctx); err != nil { // before keys: none may lead to an unlogged table
		return err
	}
	e.checkParts()
	if err := e.checkDetached(ctx); err != nil {
		return err
	}
	return e.checkRows(ctx)
}

func (e *examination) findHome(ctx context.Context, use Use) error {
	var meantToWrite bool
	err := e.tx.QueryRow(ctx, homeSQL).Scan(&e.home, &e.user, &e.owner, &meantToWrite)
	if errors.Is(err, pgx.ErrNoRows) {
		return errNoStorage
	}
	switch {
	case use == Writing, use == Checking && meantToWrite:
		e.writer = e.user
	case use == Checking:
		e.writer = e.owner
	}
	return err
}

// readVersion falls back on version 1, whose parts every version has.
func (e *examination) readVersion(ctx context.Context) (int, error) {
	version := 1
	_, err := e.tryRow(ctx, `SELECT coalesce(max(version), 1) FROM `+e.table("pgjsonb_migration"), &version)
	return min(version, Version), err
}

// tryRow reads from a table that may be missing or closed to this role, which other steps report.
func (e *examination) tryRow(ctx context.Context, sql string, into any) (read bool, err error) {
	const undefinedTable, undefinedColumn = "42P01", "42703"
	err = pgx.BeginFunc(ctx, e.tx, func(savepoint pgx.Tx) error { return savepoint.QueryRow(ctx, sql).Scan(into) })
	switch pg.Code(err) {
	case undefinedTable, undefinedColumn, pg.InsufficientPrivilege:
		return false, nil
	}
	return err == nil, err
}

func (e *examination) table(name string) string { return e.home + "." + name }

func (e *examination) add(problem, mend string) {
	flaw := Flaw{Problem: problem, Mend: mend}
	if !slices.Contains(e.flaws, flaw) {
		e.flaws = append(e.flaws, flaw)
	}
}
