package pack

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
)

// DefaultRetention outlasts a night's batch job that reads at one snapshot.
const DefaultRetention = 24 * time.Hour

// logLag is the least age at which a row of transaction_log is deleted. It gives every
// daemon time to read the row: one that missed it would have to close all its connections.
const logLag = time.Minute

// A Pruner removes the revisions that a database in free mode has kept long enough.
// It collects no garbage.
type Pruner struct {
	DB        *pg.DB
	Retention time.Duration
	Log       *slog.Logger
}

// Run prunes some ten times in each retention window, until ctx ends.
func (p *Pruner) Run(ctx context.Context) {
	interval := min(max(p.Retention/10, 200*time.Millisecond), 10*time.Minute)
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval):
		}
		if err := p.Prune(ctx, time.Now()); err != nil && !errors.Is(err, ErrBusy) && ctx.Err() == nil {
			p.Log.Warn("cannot prune history; will try again", "error", err)
		}
	}
}

// The history mode is read each time, because a migration can change it while the daemon runs.
const prunableSQL = `SELECT history_mode = 'free', pack_tid FROM pgjsonb_database`

// noteThinnedSQL lists the transactions that are about to lose revisions, and the empty
// ones. Their log rows may be needed no longer. It runs before the revisions are deleted,
// so that a crash loses none of the list.
const noteThinnedSQL = `
INSERT INTO pgjsonb_thinned
SELECT tid FROM object_history WHERE superseded_by <= $2
UNION SELECT tid FROM transaction_log WHERE tid BETWEEN $1 AND $2 AND oids = '{}'
ON CONFLICT DO NOTHING`

// dropThinnedSQL deletes the log rows of listed transactions that have no revision left.
// The log's last row stays, so that the last tid never goes back.
const dropThinnedSQL = `
WITH due AS (
    DELETE FROM pgjsonb_thinned WHERE tid <= $1 AND tid < (SELECT max(tid) FROM transaction_log) RETURNING tid
)
DELETE FROM transaction_log
WHERE tid = ANY (ARRAY(SELECT tid FROM due)) AND NOT pgjsonb_has_revisions(tid, oids)`

// Prune removes what was superseded more than the retention window before now.
func (p *Pruner) Prune(ctx context.Context, now time.Time) error {
	s, err := begin(ctx, p.DB, pg.TryPruneLockSQL)
	if err != nil {
		return err
	}
	defer s.end(ctx)
	var (
		free   bool
		before zodb.TID
	)
	if err := s.conn.QueryRow(ctx, prunableSQL).Scan(&free, &before); err != nil || !free {
		return err
	}
	packed, err := s.raisePackTID(ctx, zodb.TIDAt(now.Add(-p.Retention)))
	if err != nil {
		return err
	}
	if _, err := s.conn.Exec(ctx, noteThinnedSQL, int64(before), int64(packed)); err != nil {
		return fmt.Errorf("note the transactions to prune: %w", err)
	}
	if err := s.dropHistory(ctx, packed); err != nil {
		return err
	}
	err = s.remove(ctx, func() (map[string]int64, error) {
		tag, err := s.conn.Exec(ctx, dropThinnedSQL, int64(zodb.TIDAt(now.Add(-logLag))))
		return map[string]int64{"transaction_log": tag.RowsAffected(), "pgjsonb_thinned": schema.AnyNumber}, err
	}, "")
	if err != nil {
		return fmt.Errorf("prune the log: %w", err)
	}
	return nil
}
