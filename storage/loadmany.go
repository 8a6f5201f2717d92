package storage

import (
	"context"
	"fmt"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

var loadManySQL = `
SELECT zoid, refs, tid, 0::bigint, deleted, class_mod, class_name, CASE WHEN raw IS NULL THEN state END, layout, raw
FROM (
    SELECT s.*, sum(s.state_size) OVER (ORDER BY wanted.n) AS bytes
    FROM unnest($1::bigint[]) WITH ORDINALITY AS wanted (zoid, n)
    CROSS JOIN LATERAL (
        SELECT zoid, refs, tid, state_size, deleted, class_mod, class_name, state, layout, raw
        FROM object_state WHERE zoid = wanted.zoid AND tid < $2 AND NOT deleted LIMIT 1
    ) AS s
) AS found
WHERE bytes <= $3 AND ` + pg.HasCommit("$4")

// LoadMany is LoadBefore for those of the objects that have not changed since, in at most
// one query and up to so many bytes. The others, and any that is damaged, are left out.
func (s *Storage) LoadMany(ctx context.Context, oids []zodb.OID, before, asOf zodb.TID, bytes int64) ([]Revision, error) {
	found, missing, bytes := s.cachedMany(oids, before, asOf, bytes)
	if len(missing) > 0 && bytes > 0 {
		fetched, err := s.fetchMany(ctx, missing, min(before, asOf+1), bytes)
		if err != nil {
			return nil, fmt.Errorf("load %d objects: %w", len(oids), err)
		}
		found = append(found, fetched...)
	}
	return found, nil
}

// cachedMany is the part of LoadMany that needs no query.
func (s *Storage) cachedMany(oids []zodb.OID, before, asOf zodb.TID, bytes int64) (found []Revision, missing []zodb.OID, left int64) {
	for _, oid := range oids {
		r, ok := s.cache.Before(oid, min(before, asOf+1))
		switch {
		case !ok:
			missing = append(missing, oid)
		case (r.End == 0 || r.End > asOf) && int64(len(r.Data)) <= bytes:
			r.End = 0
			found, bytes = append(found, r), bytes-int64(len(r.Data))
		}
	}
	s.counters.loads.Add(int64(len(found)))
	return found, missing, bytes
}

func (s *Storage) fetchMany(ctx context.Context, oids []zodb.OID, before zodb.TID, bytes int64) (found []Revision, err error) {
	fetch := s.cache.Begin(oids...)
	defer fetch.End()
	err = s.db.Retry(ctx, func() error {
		rows, _ := s.db.Query(ctx, loadManySQL, pg.Zoids(oids), bigint(before), bytes, int64(fetch.Floor)) // the rows report the error
		defer rows.Close()
		for found = nil; rows.Next(); {
			var (
				zoid int64
				r    revisionRow
			)
			if err := rows.Scan(append([]any{&zoid, &r.refs}, r.scanTargets()...)...); err != nil {
				return err
			}
			if revision, err := r.revision(zodb.OID(zoid)); err == nil {
				fetch.Found(revision)
				found = append(found, revision)
			}
		}
		return rows.Err()
	})
	s.counters.loads.Add(int64(len(found)))
	return found, err
}
