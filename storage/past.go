package storage

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// A TooEarlyError is for a moment of which the database may have lost some revisions, or that
// is before its first commit.
type TooEarlyError struct {
	Wanted   zodb.TID
	Earliest zodb.TID // that the database has whole; zero if it has no commits
}

func (e *TooEarlyError) Error() string {
	return fmt.Sprintf("the database does not reach back to %s, only to %s", e.Wanted, e.Earliest)
}

// A copy of a packed storage begins with transactions that are marked as packed. Only at the last
// of those is its state whole.
const earliestSQL = `
SELECT coalesce(greatest(nullif(pack_tid, 0), (SELECT min(tid) FROM transaction_log), (
    SELECT max(tid) FROM transaction_log WHERE tid < coalesce(
        (SELECT min(tid) FROM transaction_log WHERE tid > pack_tid AND status <> ascii('p')), 9223372036854775807))), 0)
FROM pgjsonb_database`

// Earliest returns the first moment that a database has whole. It is zero if there are no commits.
func Earliest(ctx context.Context, q pg.Querier) (earliest zodb.TID, err error) {
	if err := q.QueryRow(ctx, earliestSQL).Scan(&earliest); err != nil {
		return 0, fmt.Errorf("find how far back the database reaches: %w", err)
	}
	return earliest, nil
}

// A Past is the database as it was at a moment. Until it is closed, pruning and pack leave that
// state alone. It is not safe for concurrent use.
type Past struct {
	TID  zodb.TID // the commits up to and including this one belong to it
	Last zodb.TID // the database's last commit when it was opened

	lease *lease
}

// HoldPast opens a moment. The error is a TooEarlyError if the database does not have all of it.
func (s *Storage) HoldPast(ctx context.Context, at zodb.TID) (*Past, error) {
	lease, err := s.takeLease(ctx) // first, so that what is found below stays true
	if err != nil {
		return nil, err
	}
	past := &Past{TID: min(at, lease.timeline.last), Last: lease.timeline.last, lease: lease}
	lease.advance(past.TID)
	var earliest zodb.TID
	_, err = s.readOn(ctx, &lease.timeline, func(batch *pgx.Batch) {
		batch.Queue(earliestSQL).QueryRow(func(row pgx.Row) error { return row.Scan(&earliest) })
	})
	if err == nil && (earliest == 0 || past.TID < earliest) {
		err = &TooEarlyError{Wanted: at, Earliest: earliest}
	}
	if err != nil {
		past.Close()
		return nil, err
	}
	return past, nil
}

// Check proves that all reads of the moment so far have found it whole. Call it after the last,
// and now and then during long work. It is needed since a standby or a role that may only read
// cannot hold pruning back, and since the database may be emptied or restored.
func (p *Past) Check(ctx context.Context) error {
	return p.read(ctx, func(*pgx.Batch) {})
}

func (p *Past) read(ctx context.Context, queue func(*pgx.Batch)) error {
	packed, err := p.lease.storage.readOn(ctx, &p.lease.timeline, queue)
	if err != nil {
		return err
	}
	if packed > p.TID {
		return &TooEarlyError{Wanted: p.TID, Earliest: packed}
	}
	return p.lease.renew(ctx)
}

// Close lets pruning and pack go on.
func (p *Past) Close() { p.lease.release() }
