package storage

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// MaxFound is the most objects that one search returns.
const MaxFound = 100_000

// A search may scan, so only a few at a time get a connection, and not for long.
const (
	parallelSearches  = 2
	searchSettingsSQL = `
SELECT set_config(name, value, true) FROM (VALUES
    ('enable_seqscan', 'on'), ('enable_bitmapscan', 'on'), ('plan_cache_mode', 'force_custom_plan'), ('statement_timeout', '60s')
) AS setting (name, value)`
)

// A Search asks for objects by class and content. Its zero values ask for all.
type Search struct {
	Module, Class string
	Contains      []byte   // JSON that the state must contain
	OrderBy       []string // a path in the state; without one, by oid
	Descending    bool
	Limit         int64
}

// One statement, so that a revision on its way to the history is seen once. The plan is
// made for the values, so the conditions and orders that do not apply fall away.
const searchSQL = `
SELECT ARRAY(
    SELECT zoid
    FROM (SELECT zoid, deleted, class_mod, class_name, state FROM object_state WHERE tid < $1
          UNION ALL
          SELECT zoid, deleted, class_mod, class_name, state FROM object_history WHERE tid < $1 AND superseded_by >= $1) AS r,
         LATERAL (SELECT nullif(state #> $5::text[], 'null') AS value) AS v
    WHERE NOT deleted AND ($2 = '' OR class_mod = $2) AND ($3 = '' OR class_name = $3) AND ($4::jsonb IS NULL OR state @> $4)
    ORDER BY CASE WHEN $6 THEN zodb.as_number(value) END DESC NULLS LAST, CASE WHEN NOT $6 THEN zodb.as_number(value) END,
             CASE WHEN $6 THEN zodb.as_time(value) END DESC NULLS LAST,   CASE WHEN NOT $6 THEN zodb.as_time(value) END,
             CASE WHEN $6 THEN value END DESC NULLS LAST,                 CASE WHEN NOT $6 THEN value END,
             CASE WHEN $6 THEN zoid END DESC,                             zoid
    LIMIT $7)`

// Search returns the objects that matched just before a tid. If revisions of that time
// may have been pruned, the error is a ConflictError.
func (s *Storage) Search(ctx context.Context, q Search, before zodb.TID) ([]zodb.OID, error) {
	select {
	case s.searches <- struct{}{}:
		defer func() { <-s.searches }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if q.Limit <= 0 || q.Limit > MaxFound {
		q.Limit = MaxFound + 1
	}
	var (
		zoids  []int64
		packed zodb.TID
	)
	floor := s.feed.Last()
	err := s.db.Retry(ctx, func() error {
		batch := &pgx.Batch{}
		pg.QueueHasCommit(batch, floor)
		batch.Queue(searchSettingsSQL)
		batch.Queue(searchSQL, bigint(before), q.Module, q.Class, q.Contains, q.OrderBy, q.Descending, q.Limit).
			QueryRow(func(row pgx.Row) error { return row.Scan(&zoids) })
		batch.Queue(packTIDSQL).QueryRow(func(row pgx.Row) error { return row.Scan(&packed) })
		return s.db.SendBatch(ctx, batch).Close()
	})
	switch {
	case err != nil:
		return nil, fmt.Errorf("search: %w", err)
	case packed >= before:
		return nil, &zodb.ConflictError{Read: true, Reason: "the connection's snapshot is older than the history that is kept"}
	case len(zoids) > MaxFound:
		return nil, fmt.Errorf("the search matches more than %d objects: narrow it, or give a limit", MaxFound)
	}
	return pg.OIDs(zoids), nil
}
