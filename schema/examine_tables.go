package schema

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
)

// tableFlawsSQL finds what has been done to the tables named in $1 that puts their rows at risk.
//
//   - An unlogged table is emptied by a crash, and is empty on a standby.
//   - The rows of a table that inherits from ours would be loaded, and packed, as objects.
//   - A statement on a table that ours inherits from changes our rows without firing our guards.
//
// A table cannot be logged before one that it refers to, so pgjsonb_blob_content comes first.
const tableFlawsSQL = `
WITH ours AS (
    SELECT oid, relname, relpersistence FROM pg_class WHERE relkind IN ('r', 'p') AND oid::regclass::text = ANY ($1)
)
SELECT problem, mend FROM (
    SELECT relname <> 'pgjsonb_blob_content', format('table %s is unlogged, so a crash or a failover would empty it', oid::regclass),
           format('ALTER TABLE %s SET LOGGED;', oid::regclass)
    FROM ours WHERE relpersistence = 'u'
    UNION ALL
    SELECT true, format('table %s inherits from %s', inhrelid::regclass, inhparent::regclass),
           format('ALTER TABLE %s NO INHERIT %s;', inhrelid::regclass, inhparent::regclass)
    FROM pg_inherits JOIN pg_class child ON child.oid = inhrelid
    WHERE NOT child.relispartition AND EXISTS (SELECT FROM ours WHERE ours.oid IN (inhrelid, inhparent))
) AS flaw (later, problem, mend)
ORDER BY later, mend`

// checkTables reports tables that are unlogged, or take part in inheritance.
func (e *examination) checkTables(ctx context.Context) error {
	var tables []string
	for _, p := range e.found {
		if p.Kind == kindTable || p.Kind == kindPartition {
			tables = append(tables, p.Name)
		}
	}
	rows, _ := e.tx.Query(ctx, tableFlawsSQL, tables) // the rows report the error
	flaws, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Flaw])
	if err != nil {
		return fmt.Errorf("look for unlogged and inheriting tables: %w", err)
	}
	e.flaws = append(e.flaws, flaws...)
	return nil
}

// detachedHistorySQL finds the partitions that a person has detached, and gives a Flaw for each.
// Pack detaches only those that hold no commit after the pack tid. One whose range has
// been given to another cannot be attached again. In the SQL, %[1]s qualifies a table's name.
const detachedHistorySQL = `
SELECT coalesce(json_agg(json_build_object(
    'Problem', format('partition %%s is detached, and its revisions are still needed', relation),
    'Mend', format('ALTER TABLE %%s ATTACH PARTITION %%s FOR VALUES FROM (%%s) TO (%%s);',
                   (SELECT relnamespace::regnamespace FROM pg_class WHERE oid = relation) || '.object_history', relation, from_tid, until_tid))), '[]')
FROM %[1]spgjsonb_partition p
WHERE NOT attached
  AND (SELECT max(tid) FROM %[1]stransaction_log WHERE tid >= p.from_tid AND tid < p.until_tid) > (SELECT pack_tid FROM %[1]spgjsonb_database)
  AND NOT EXISTS (SELECT FROM %[1]spgjsonb_partition other WHERE other.attached AND other.from_tid < p.until_tid AND p.from_tid < other.until_tid)`

func (e *examination) checkDetached(ctx context.Context) error {
	var flaws []Flaw
	_, err := e.tryRow(ctx, fmt.Sprintf(detachedHistorySQL, e.home+"."), &flaws)
	e.flaws = append(e.flaws, flaws...)
	return err
}

// RequireAttached returns a *NotWholeError if a partition with revisions that are still
// needed has been detached. Pack would miss what they refer to, and pgjsonb_cover would
// take the table for one that pack has left behind, and drop it.
func RequireAttached(ctx context.Context, q pg.Querier) error {
	var flaws []Flaw
	if err := q.QueryRow(ctx, fmt.Sprintf(detachedHistorySQL, "")).Scan(&flaws); err != nil {
		return fmt.Errorf("look for detached partitions: %w", err)
	}
	if len(flaws) > 0 {
		return &NotWholeError{Flaws: flaws}
	}
	return nil
}
