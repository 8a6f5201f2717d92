package storage

import (
	"context"
	"fmt"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

const loadManySQL = `
SELECT zoid, tid, 0::bigint, deleted, class_mod, class_name, CASE WHEN raw IS NULL THEN state END, layout, raw
FROM (
    SELECT s.*, sum(s.state_size) OVER (ORDER BY wanted.n) AS bytes
    FROM unnest($1::bigint[]) WITH ORDINALITY AS wanted (zoid, n)
    CROSS JOIN LATERAL (
        SELECT zoid, tid, state_size, deleted, class_mod, class_name, state, layout, raw
        FROM object_state WHERE zoid = wanted.zoid AND tid < $2 AND NOT deleted LIMIT 1
    ) AS s
) AS found
WHERE bytes <= $3`

// LoadMany is LoadBefore for those of the objects that have not changed since, in one
// query and up to so many bytes. The others, and any that is damaged, are left out.
func (s *Storage) LoadMany(ctx context.Context, oids []zodb.OID, before, asOf zodb.TID, bytes int64, found func(zodb.OID, Revision)) error {
	err := s.db.Retry(ctx, func() error {
		rows, _ := s.db.Query(ctx, loadManySQL, pg.Zoids(oids), bigint(min(before, asOf+1)), bytes) // the rows report the error
		defer rows.Close()
		for rows.Next() {
			var (
				zoid int64
				r    stored
			)
			if err := rows.Scan(append([]any{&zoid}, r.targets()...)...); err != nil {
				return err
			}
			if data, err := r.data(zodb.OID(zoid)); err == nil {
				s.counters.loads.Add(1)
				found(zodb.OID(zoid), Revision{Data: data, TID: r.tid})
			}
		}
		return rows.Err()
	})
	if err != nil {
		return fmt.Errorf("load %d objects: %w", len(oids), err)
	}
	return nil
}
