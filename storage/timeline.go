package storage

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// ErrHistoryChanged ends a reading whose rest the database can no longer give.
var ErrHistoryChanged = errors.New("the database was emptied, restored or replaced by a server that lacks its last commits " +
	"while it was being read: start again")

// A timeline is the history that a reading of several steps began in. To such a
// reading, "no more rows" means the end. An emptied database says the same, and so
// does a server that lacks the last commits. So each step proves that it was
// answered from the timeline.
type timeline struct {
	database string // empty until the first step, which also sets the epoch
	epoch    int64
	last     zodb.TID // a commit that the server must have
}

// currentTimeline is the history that this process's clients know.
func (s *Storage) currentTimeline() *timeline { return &timeline{last: s.feed.Last()} }

// A position is where one server's history stands.
type position struct {
	timeline
	packed  zodb.TID
	hasTID  bool // whether it has the commit that was asked for
	standby bool
}

var positionSQL = `
SELECT database_id::text, epoch, (SELECT coalesce(max(tid), 0) FROM transaction_log), pack_tid,
       ` + pg.HasCommit("$1") + `, pg_is_in_recovery()
FROM pgjsonb_database`

func (p *position) queue(batch *pgx.Batch, tid zodb.TID) {
	batch.Queue(positionSQL, int64(tid)).QueryRow(func(row pgx.Row) error {
		return row.Scan(&p.database, &p.epoch, &p.last, &p.packed, &p.hasTID, &p.standby)
	})
}

// check fails unless a position is on the timeline. A standby may only need time.
func (t *timeline) check(p position) error {
	same := t.database == "" || p.database == t.database && p.epoch == t.epoch
	switch {
	case same && p.hasTID:
		return nil
	case p.standby && (p.epoch < t.epoch || same && p.last < t.last):
		return pg.ErrBehind
	}
	return ErrHistoryChanged
}

// readOn runs the statements of one step, which may be repeated, and returns the pack
// tid as it was after them. They go to one server between two checks: a standby may
// catch up during the step, and a clear may come during it.
func (s *Storage) readOn(ctx context.Context, t *timeline, queue func(*pgx.Batch)) (packed zodb.TID, err error) {
	var before, after position
	err = s.db.Retry(ctx, func() error {
		batch := &pgx.Batch{}
		before.queue(batch, t.last)
		queue(batch)
		after.queue(batch, t.last)
		if err := s.db.SendBatch(ctx, batch).Close(); err != nil {
			return err
		}
		if err := t.check(before); err != nil {
			return err
		}
		t.database, t.epoch = before.database, before.epoch
		return t.check(after)
	})
	if errors.Is(err, ErrHistoryChanged) {
		_ = s.feed.Sync(ctx) // so that the next reading starts afresh; the feed reports its own failures
	}
	return after.packed, err
}

const lastKnownCommitSQL = `
SELECT least($1, greatest((SELECT max(tid) FROM transaction_log WHERE tid <= $1), pack_tid)) FROM pgjsonb_database`

// LastKnownCommit returns the latest tid up to limit that is a commit of this database,
// or is so old that the log no longer tells.
func (s *Storage) LastKnownCommit(ctx context.Context, limit zodb.TID) (tid zodb.TID, err error) {
	if err := s.queryRow(ctx, lastKnownCommitSQL, []any{bigint(limit)}, &tid); err != nil {
		return 0, fmt.Errorf("look for commit %s: %w", limit, err)
	}
	return tid, nil
}
