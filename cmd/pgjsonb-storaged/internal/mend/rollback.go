package mend

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

// Changes sums up a stretch of the log, for a person who is about to revert it.
type Changes struct {
	Transactions, Users, Objects int64
	ByUser, ByClass              []Tally       // the largest few
	Ends                         []Transaction // the first few and the last few, in order
}

// A Tally is how many there are of one name.
type Tally struct {
	Name  string
	Count int64
}

// A Transaction is a row of the log, with its texts cut short.
type Transaction struct {
	TID               zodb.TID
	User, Description string
}

const (
	byUserSQL = `
SELECT left(username, 60), count(*), sum(count(*)) OVER ()::bigint, count(*) OVER ()
FROM transaction_log WHERE tid > $1 AND tid <= $2
GROUP BY username ORDER BY 2 DESC, 1 LIMIT 10`

	byClassSQL = `
SELECT coalesce(left(found.class, 100), ''), count(*), sum(count(*)) OVER ()::bigint, count(*) OVER ()
FROM (SELECT DISTINCT unnest(oids) AS zoid FROM transaction_log WHERE tid > $1 AND tid <= $2) AS changed
LEFT JOIN LATERAL (
    SELECT concat_ws('.', nullif(class_mod, ''), nullif(class_name, '')) AS class FROM object_state WHERE zoid = changed.zoid LIMIT 1
) AS found ON true
GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 10`

	endsSQL = `
SELECT tid, left(username, 60), left(description, 100)
FROM ((SELECT tid, username, description FROM transaction_log WHERE tid > $1 AND tid <= $2 ORDER BY tid LIMIT 5)
      UNION
      (SELECT tid, username, description FROM transaction_log WHERE tid > $1 AND tid <= $2 ORDER BY tid DESC LIMIT 5)) AS ends
ORDER BY tid`
)

// ChangesBetween sums up the commits after one tid, up to and including another.
func ChangesBetween(ctx context.Context, db *pg.DB, after, through zodb.TID) (Changes, error) {
	var (
		changes Changes
		classes int64
	)
	batch := &pgx.Batch{}
	batch.Queue(byUserSQL, int64(after), int64(through)).Query(scanTallies(&changes.ByUser, &changes.Transactions, &changes.Users))
	batch.Queue(byClassSQL, int64(after), int64(through)).Query(scanTallies(&changes.ByClass, &changes.Objects, &classes))
	batch.Queue(endsSQL, int64(after), int64(through)).Query(func(rows pgx.Rows) (err error) {
		changes.Ends, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Transaction])
		return err
	})
	if err := db.SendBatch(ctx, batch).Close(); err != nil {
		return changes, fmt.Errorf("read the commits after %s: %w", after, err)
	}
	return changes, nil
}

// scanTallies reads rows of a name and its count, each with the sum of all counts and the number of all names.
func scanTallies(tallies *[]Tally, sum, names *int64) func(pgx.Rows) error {
	return func(rows pgx.Rows) error {
		var tally Tally
		_, err := pgx.ForEachRow(rows, []any{&tally.Name, &tally.Count, sum, names}, func() error {
			*tallies = append(*tallies, tally)
			return nil
		})
		return err
	}
}

// RollBack commits the transaction that puts the database back to a past moment.
func RollBack(ctx context.Context, s *storage.Storage, to *storage.Past, metadata storage.Metadata,
	progress func(phase string, done, total int64),
) (*storage.Commit, error) {
	t, err := s.Begin(metadata)
	if err != nil {
		return nil, err
	}
	defer t.Abort()
	err = t.RollBack(ctx, to, func(done, total int64) { progress("reading the old revisions", done, total) })
	if err == nil {
		progress("committing", 0, 1)
		_, err = t.Vote(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("nothing was changed: %w", err)
	}
	tid := t.Voted()
	commit, err := t.Finish(context.WithoutCancel(ctx))
	if err != nil {
		return nil, fmt.Errorf("the outcome is unknown, so look for tid %d in transaction_log: %w", int64(tid), err)
	}
	return commit, nil
}
