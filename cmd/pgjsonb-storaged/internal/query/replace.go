package query

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
)

// A costlyIndex is an SP-GiST on text, which is what the first release built. The memory
// that it takes to insert a value grows with the square of the value's length.
type costlyIndex struct {
	OID        uint32
	Name       string
	Definition string // of a hash index on the same expression and rows
}

const costlyIndexesSQL = `
SELECT c.oid, c.relname::text,
       'USING hash ((' || pg_get_indexdef(c.oid, 1, false) || '))' || coalesce(' WHERE ' || pg_get_expr(i.indpred, i.indrelid), '')
FROM pg_index i
JOIN pg_class c ON c.oid = i.indexrelid
JOIN pg_am method ON method.oid = c.relam
JOIN pg_opclass operators ON operators.oid = i.indclass[0]
WHERE i.indrelid = to_regclass('object_state') AND method.amname = 'spgist' AND operators.opcname = 'text_ops'
ORDER BY 2`

func costlyIndexes(ctx context.Context, q pg.Querier) ([]costlyIndex, error) {
	rows, err := q.Query(ctx, costlyIndexesSQL)
	if err != nil {
		return nil, err
	}
	return pgx.CollectRows(rows, pgx.RowToStructByPos[costlyIndex])
}

// CostlyIndexes names the indexes through which one long value can hold up all commits.
func CostlyIndexes(ctx context.Context, db *pg.DB) (names []string, err error) {
	indexes, err := costlyIndexes(ctx, db)
	if err != nil {
		return nil, fmt.Errorf("look for costly indexes: %w", err)
	}
	for _, x := range indexes {
		names = append(names, x.Name)
	}
	return names, nil
}

// ReplaceIndex puts a hash index in the place of a costly one, under the same name and
// while commits go on. It reports whether there was a costly index of that name.
func ReplaceIndex(ctx context.Context, db *pg.DB, name string) (bool, error) {
	indexes, err := costlyIndexes(ctx, db)
	if err != nil {
		return false, err
	}
	for _, x := range indexes {
		if x.Name == name {
			return true, x.replace(ctx, db)
		}
	}
	return false, nil
}

// replace builds before it drops, so queries are never without an index.
// A run that was stopped finds its draft again.
func (x costlyIndex) replace(ctx context.Context, db *pg.DB) error {
	draft := fmt.Sprintf("zodb_replacement_%d", x.OID)
	if err := build(ctx, db, draft, x.Definition, true); err != nil {
		return err
	}
	if _, err := DropIndex(ctx, db, x.Name); err != nil {
		return err
	}
	conn, err := db.Connect(ctx)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	_, err = conn.Exec(ctx, "ALTER INDEX "+identifier(draft)+" RENAME TO "+identifier(x.Name))
	return explain(err)
}
