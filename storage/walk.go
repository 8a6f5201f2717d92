package storage

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/zodb"
)

// A Step is one object in a walk over all current records.
type Step struct {
	Record
	Next zodb.OID // where the walk goes on,
	More bool     // if it does
}

const walkSQL = `
SELECT zoid, tid, 0::bigint, deleted, class_mod, class_name, CASE WHEN raw IS NULL THEN state END, layout, raw
FROM object_state WHERE zoid BETWEEN $1 AND $2 AND NOT deleted ORDER BY zoid LIMIT 1`

const nextOIDSQL = `SELECT zoid FROM object_state WHERE zoid BETWEEN $1 AND $2 AND NOT deleted ORDER BY zoid LIMIT 1`

// CurrentFrom returns the current record of the first object from an oid on. The
// error is a KeyError if there is none.
func (s *Storage) CurrentFrom(ctx context.Context, from zodb.OID) (*Step, error) {
	var (
		zoid, next int64
		revision   revisionRow
	)
	began := s.currentTimeline()
	found, err := s.firstFrom(ctx, began, walkSQL, from, append([]any{&zoid}, revision.scanTargets()...)...)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, &zodb.KeyError{OID: from}
	}
	step := &Step{Record: Record{OID: zodb.OID(zoid), TID: revision.tid}}
	step.Data, err = revision.data(step.OID)
	if err != nil {
		return nil, err
	}
	if step.OID+1 != 0 {
		step.More, err = s.firstFrom(ctx, began, nextOIDSQL, step.OID+1, &next)
		step.Next = zodb.OID(next)
	}
	return step, err
}

// firstFrom runs sql on each half of the oids in turn, because as BIGINTs the upper
// half sorts before the lower.
func (s *Storage) firstFrom(ctx context.Context, t *timeline, sql string, from zodb.OID, into ...any) (bool, error) {
	const half = zodb.OID(1) << 63
	for _, span := range [][2]zodb.OID{{from, half - 1}, {max(from, half), 1<<64 - 1}} {
		if span[0] > span[1] {
			continue
		}
		found := false
		_, err := s.readOn(ctx, t, func(batch *pgx.Batch) {
			batch.Queue(sql, int64(span[0]), int64(span[1])).Query(func(rows pgx.Rows) error {
				found = rows.Next()
				if !found {
					return rows.Err()
				}
				return rows.Scan(into...)
			})
		})
		if err != nil {
			return false, fmt.Errorf("find the first object from %s: %w", from, err)
		}
		if found {
			return true, nil
		}
	}
	return false, nil
}
