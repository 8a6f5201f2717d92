package storage

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// A Span says which history an iterator reads, and what it promises of it.
type Span struct {
	Database string
	Epoch    int64
	Held     zodb.TID // it gives every revision that was current at this tid or later
	Last     zodb.TID // where it ends
}

// Span returns what was fixed when the iterator began.
func (it *Iterator) Span() Span { return it.span }

// QueryRow runs a statement that is safe to repeat, and proves that the answer is from the iterator's history.
func (it *Iterator) QueryRow(ctx context.Context, sql string, args []any, into ...any) error {
	_, err := it.storage.readOn(ctx, &it.lease.timeline, func(batch *pgx.Batch) {
		batch.Queue(sql, args...).QueryRow(func(row pgx.Row) error { return row.Scan(into...) })
	})
	return err
}

const absentAsOfSQL = `
SELECT ARRAY(
    SELECT wanted FROM unnest($1::bigint[]) AS wanted
    WHERE coalesce((SELECT true FROM object_state WHERE zoid = wanted AND tid <= $2),
                   (SELECT tid <= $2 FROM object_history WHERE zoid = wanted AND superseded_by > $2 ORDER BY superseded_by LIMIT 1)
          ) IS NOT TRUE)`

// Absent returns those of the oids that have no revision as of a tid, not even a deletion.
// Pack must not have passed that tid.
func (it *Iterator) Absent(ctx context.Context, oids []zodb.OID, at zodb.TID) ([]zodb.OID, error) {
	var zoids []int64
	packed, err := it.storage.readOn(ctx, &it.lease.timeline, func(batch *pgx.Batch) {
		batch.Queue(absentAsOfSQL, pg.Zoids(oids), int64(at)).QueryRow(func(row pgx.Row) error { return row.Scan(&zoids) })
	})
	if err == nil && packed > at {
		err = ErrLeaseLost
	}
	if err != nil {
		return nil, fmt.Errorf("look for objects that pack has removed: %w", err)
	}
	return pg.OIDs(zoids), it.lease.renew(ctx)
}
