package schema

import (
	"context"
	_ "embed"
	"fmt"

	"github.com/jackc/pgx/v5"
)

//go:embed rights.sql
var rightsSQL string

// readTables are all that a read-only daemon or a check must be able to read. Partitions
// are read through their parent.
var readTables = []string{
	"object_state", "object_history", "transaction_log", "blob_state",
	"pgjsonb_blob_content", "pgjsonb_blob_chunk", "pgjsonb_database", "pgjsonb_migration", "pgjsonb_pack",
}

func (e *examination) checkRights(ctx context.Context) error {
	if e.writer != "" {
		if err := e.checkRole(ctx, e.writer, true); err != nil {
			return err
		}
	}
	if e.writer == e.user {
		return nil
	}
	return e.checkRole(ctx, e.user, false)
}

func (e *examination) checkRole(ctx context.Context, role string, writes bool) error {
	var objects, read []string
	for _, p := range e.found {
		switch p.Kind {
		case kindTable, kindPartition, kindDetached, kindView, kindFunction:
			objects = append(objects, p.Name)
		}
	}
	for _, name := range readTables {
		read = append(read, e.table(name))
	}
	args := pgx.NamedArgs{"role": role, "writes": writes, "home": e.home, "objects": objects, "read": read}
	rows, _ := e.tx.Query(ctx, rightsSQL, args) // the rows report the error
	flaws, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Flaw])
	if err != nil {
		return fmt.Errorf("read the rights of %s: %w", role, err)
	}
	// A missing part is created for the tables' owner. If one of these repairs gives the
	// tables to this role, that is the owner to use.
	for _, flaw := range flaws {
		if flaw.Mend == fmt.Sprintf("ALTER TABLE %s OWNER TO %s;", e.table("object_state"), role) {
			e.owner = role
		}
		e.add(flaw.Problem, flaw.Mend)
	}
	return nil
}
