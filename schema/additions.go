package schema

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
)

// An Addition is a trigger, rule, foreign key or child table that a user has put on one of the
// daemon's tables. These take part in the daemon's statements, and can change what they do.
type Addition struct {
	Kind  string // "trigger", "rule", "constraint" or "child table"
	Name  string // quoted as SQL needs it
	Table string // object_history stands for its partitions too

	// For a trigger: when it runs.
	Before, EachRow, OnInsert bool
}

// Additions are in the order of their tables and names.
type Additions []Addition

// ourTablesSQL begins a statement with the tables that commits and packs rest on.
const ourTablesSQL = `
WITH ours (name, relation) AS (
    SELECT name, to_regclass(name)::oid FROM unnest(ARRAY[
        'object_state', 'object_history', 'transaction_log', 'blob_state', 'pgjsonb_blob_content', 'pgjsonb_blob_chunk',
        'pgjsonb_database', 'pgjsonb_oid', 'pgjsonb_lease', 'pgjsonb_thinned', 'pgjsonb_pack', 'pgjsonb_garbage']) AS name
    UNION ALL
    SELECT 'object_history', inhrelid FROM pg_inherits WHERE inhparent = 'object_history'::regclass
)`

// PostgreSQL enforces foreign keys and deferred constraints with internal triggers.
// The daemon's own foreign keys are those that lead to pgjsonb_blob_content.
const additionsSQL = ourTablesSQL + `
SELECT CASE WHEN tgisinternal THEN 'constraint' ELSE 'trigger' END,
       quote_ident(CASE WHEN tgisinternal THEN (SELECT conname FROM pg_constraint WHERE oid = tgconstraint) ELSE tgname END),
       name, tgtype & 2 <> 0, tgtype & 1 <> 0, tgtype & 4 <> 0
FROM ours JOIN pg_trigger ON tgrelid = relation
WHERE tgenabled <> 'D' AND tgname NOT IN ('pgjsonb_guard', 'pgjsonb_guard_inserts') AND (name, tgname) <> ('blob_state', 'release')
  AND NOT (tgisinternal AND 'pgjsonb_blob_content'::regclass IN (tgrelid, tgconstrrelid))
UNION
SELECT 'rule', quote_ident(rulename), name, false, false, ev_type = '3'
FROM ours JOIN pg_rewrite ON ev_class = relation WHERE ev_enabled <> 'D'
UNION
SELECT 'child table', inhrelid::regclass::text, name, false, false, false
FROM ours JOIN pg_inherits ON inhparent = relation WHERE name <> 'object_history'
ORDER BY 3, 2`

// FindAdditions lists the additions that are enabled.
func FindAdditions(ctx context.Context, q pg.Querier) (Additions, error) {
	rows, _ := q.Query(ctx, additionsSQL) // the rows report the error
	found, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Addition])
	if err != nil {
		return nil, fmt.Errorf("look for triggers and rules: %w", err)
	}
	return found, nil
}

// Where returns the additions that pass a test.
func (a Additions) Where(test func(Addition) bool) Additions {
	return slices.DeleteFunc(slices.Clone(a), func(each Addition) bool { return !test(each) })
}

func (a Additions) String() string {
	names := make([]string, len(a))
	for i, each := range a {
		names[i] = fmt.Sprintf("%s %s on %s", each.Kind, each.Name, each.Table)
	}
	return strings.Join(slices.Compact(names), ", ")
}

// Blame returns the error for a fault that one of the additions must have caused.
func (a Additions) Blame(fault error) error {
	return fmt.Errorf("%w; the cause is among what was added to the daemon's tables (%s): "+
		"drop it, or make it leave the daemon's rows and columns alone", fault, a)
}

// Writes counts the rows that were written to one table.
type Writes struct{ Inserted, Updated, Deleted int64 }

// A Tally holds the Writes of each of the daemon's tables. Two that were taken in one
// transaction show all that was written between them, by triggers and foreign keys too.
// It is empty on a server that runs with track_counts off.
type Tally map[string]Writes

const tallySQL = ourTablesSQL + `
SELECT name, sum(pg_stat_get_xact_tuples_inserted(relation))::bigint, sum(pg_stat_get_xact_tuples_updated(relation))::bigint,
       sum(pg_stat_get_xact_tuples_deleted(relation))::bigint
FROM ours WHERE relation IS NOT NULL AND current_setting('track_counts')::boolean GROUP BY name`

// TakeTally reads PostgreSQL's counts for the transaction that tx is in.
func TakeTally(ctx context.Context, tx pg.Querier) (Tally, error) {
	var (
		tally  = Tally{}
		table  string
		writes Writes
	)
	rows, _ := tx.Query(ctx, tallySQL) // the rows report the error
	_, err := pgx.ForEachRow(rows, []any{&table, &writes.Inserted, &writes.Updated, &writes.Deleted}, func() error {
		tally[table] = writes
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("count the rows written: %w", err)
	}
	return tally, nil
}

// AnyNumber accepts every count, in an expected Writes.
const AnyNumber = -1

// Check compares what was written since an earlier tally with what was expected. A table
// that expected leaves out must not have been written.
func (t Tally) Check(earlier, expected Tally) error {
	if len(t) == 0 {
		return errNoCounts
	}
	for table, now := range t {
		then, want := earlier[table], expected[table]
		for _, count := range []struct {
			verb      string
			got, want int64
		}{
			{"inserted", now.Inserted - then.Inserted, want.Inserted},
			{"updated", now.Updated - then.Updated, want.Updated},
			{"deleted", now.Deleted - then.Deleted, want.Deleted},
		} {
			if count.want != AnyNumber && count.got != count.want {
				return fmt.Errorf("%d rows of %s were %s instead of %d", count.got, table, count.verb, count.want)
			}
		}
	}
	return nil
}

var errNoCounts = errors.New("what triggers do cannot be checked unless PostgreSQL's track_counts is on")
