package schema

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"pgjsonb-storaged/internal/pg"
)

// An empty table in place of one of these would hide that data is lost.
var irreplaceable = []string{
	"object_state", "object_history", "transaction_log", "blob_state",
	"pgjsonb_blob_content", "pgjsonb_blob_chunk", "pgjsonb_database", "pgjsonb_migration",
}

// checkParts reports each part that is missing, disabled or invalid.
func (e *examination) checkParts() {
	for _, want := range e.expected {
		if want.Kind == kindColumn && !e.has(kindTable, want.Parent) {
			continue // reported with its table
		}
		e.checkPart(want)
	}
	// A partition has the statement triggers of its parent, as copies of its own.
	history := e.table("object_history")
	for _, partition := range e.found {
		if partition.Kind != kindPartition {
			continue
		}
		for _, want := range e.expected {
			if want.Kind == kindTrigger && want.Parent == history {
				want.Parent = partition.Name
				want.Statement = strings.Replace(want.Statement, " ON "+history+" ", " ON "+partition.Name+" ", 1)
				e.checkPart(want)
			}
		}
	}
}

func (e *examination) has(kind, name string) bool {
	return slices.ContainsFunc(e.found, func(p part) bool { return p.Kind == kind && p.Name == name })
}

func (e *examination) checkPart(want part) {
	if slices.ContainsFunc(e.found, want.isSatisfiedBy) {
		return
	}
	i := slices.IndexFunc(e.found, want.collidesWith)
	if i < 0 {
		e.add(want.String()+" is missing", e.createSQL(want))
		return
	}
	switch have := e.found[i]; want.Kind {
	case kindTrigger:
		e.add(want.String()+" is disabled", fmt.Sprintf("ALTER TABLE %s ENABLE TRIGGER %s;", want.Parent, want.Name))
	case kindIndex:
		e.add(want.String()+" is invalid or changed", fmt.Sprintf("DROP INDEX %s; %s;", have.Name, want.Statement))
	default:
		e.add(want.String()+" is invalid or changed", fmt.Sprintf("ALTER TABLE %s DROP CONSTRAINT %s; %s;", want.Parent, have.Name, want.Statement))
	}
}

// isSatisfiedBy accepts a key or an index under any name, since tools that rebuild them rename them.
func (p part) isSatisfiedBy(have part) bool {
	switch {
	case !have.Usable || have.Kind != p.Kind || have.Parent != p.Parent:
		return false
	case p.Definition == "":
		return have.Name == p.Name
	case p.Kind == kindCheck && have.Name == p.Name:
		return true // servers differ in how they print an expression
	}
	definition, _, _ := strings.Cut(have.Definition, " WITH (") // such as a fillfactor
	_, condition, partial := strings.Cut(have.Definition, " WHERE ")
	if partial && definition != have.Definition {
		definition += " WHERE " + condition
	}
	return definition == p.Definition
}

// collidesWith reports whether have is in the way of making p.
func (p part) collidesWith(have part) bool {
	return have.Kind == p.Kind && have.Parent == p.Parent && (have.Name == p.Name || p.Kind == kindPrimaryKey)
}

// createSQL returns the SQL that makes a missing part, if that loses nothing.
func (e *examination) createSQL(p part) string {
	switch p.Kind {
	case kindColumn:
		return ""
	case kindTable:
		if slices.Contains(irreplaceable, strings.TrimPrefix(p.Name, e.home+".")) {
			return ""
		}
		fallthrough
	case kindSchema, kindView, kindFunction:
		return fmt.Sprintf("%s; ALTER %s %s OWNER TO %s;", p.Statement, strings.ToUpper(p.Kind), p.Name, e.owner)
	}
	return p.Statement + ";"
}

// Each of these tables has one row. In the SQL, %[1]s is their schema.
var singleRows = []struct{ table, consequence, mend string }{
	{table: "pgjsonb_database"},
	{table: "pgjsonb_migration"},
	{
		// Above every oid that is stored or that pack has removed.
		table: "pgjsonb_oid",
		mend: `INSERT INTO %[1]s.pgjsonb_oid (last_oid) SELECT greatest(0, max(zoid)) FROM (SELECT zoid FROM %[1]s.object_state ` +
			`UNION ALL SELECT zoid FROM %[1]s.object_history UNION ALL SELECT word * 64 + 63 FROM %[1]s.pgjsonb_garbage) AS used ` +
			`WHERE zoid < ` + pg.UncountedOIDsSQL + `;`,
	},
	{
		// Garbage collection may have been off for a reason.
		table:       "pgjsonb_pack",
		consequence: ", so garbage collection stays off until `pack gc on`",
		mend:        `INSERT INTO %[1]s.pgjsonb_pack (collect_garbage) VALUES (false);`,
	},
}

// signsOfLoss find a table that is empty though it should not be. That happens when pg_restore
// goes on after a table that it could not load, and when a crash empties an unlogged table.
// In the SQL, %[1]s is the tables' schema.
var signsOfLoss = []struct{ table, though, sql string }{
	{
		// During an import the objects may arrive before the log, so that is left out.
		"transaction_log", "there is a root object", `
SELECT EXISTS (SELECT FROM %[1]s.object_state WHERE zoid = 0) AND NOT EXISTS (SELECT FROM %[1]s.transaction_log)
       AND NOT EXISTS (SELECT FROM %[1]s.pgjsonb_database WHERE loading)`,
	},
	{
		// Pack leaves no object only where all were deleted, and a deletion has no size.
		"object_state", "the last commit stored objects", `
SELECT NOT EXISTS (SELECT FROM %[1]s.object_state)
       AND coalesce((SELECT total_size > 0 FROM %[1]s.transaction_log ORDER BY tid DESC LIMIT 1), false)
       AND NOT EXISTS (SELECT FROM %[1]s.pgjsonb_database WHERE loading)`,
	},
}

// checkRows finds the signs of a restore that stopped before it had loaded all tables.
func (e *examination) checkRows(ctx context.Context) error {
	for _, row := range singleRows {
		table := e.table(row.table)
		filled := e.has(kindTable, table) // a table that this role cannot read counts as filled
		if _, err := e.tryRow(ctx, `SELECT EXISTS (SELECT FROM `+table+`)`, &filled); err != nil {
			return err
		}
		switch {
		case filled:
		case row.mend != "":
			e.add("table "+table+" has lost its row"+row.consequence,
				"SET pgjsonb.writer = on; "+fmt.Sprintf(row.mend, e.home)+" RESET pgjsonb.writer;")
		case e.has(kindTable, table):
			e.add("table "+table+" is empty", "")
		}
	}
	for _, sign := range signsOfLoss {
		var lost bool
		if _, err := e.tryRow(ctx, fmt.Sprintf(sign.sql, e.home), &lost); err != nil {
			return err
		}
		if lost {
			e.add("table "+e.table(sign.table)+" is empty, though "+sign.though, "")
		}
	}
	return nil
}
