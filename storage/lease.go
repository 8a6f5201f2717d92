package storage

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

const (
	leaseTerm    = time.Hour // after an iterator's last use
	leaseRenewal = time.Minute
	leaseRelease = 2 * time.Second
)

// ErrLeaseLost ends an iteration that might miss revisions from here on.
var ErrLeaseLost = errors.New("history was pruned or packed under the iterator, which had lost its lease: start the iteration again")

// FOR SHARE waits for a pack that is raising pack_tid, and makes the next one see the lease.
const takeLeaseSQL = `
WITH facts AS (
    SELECT database_id, epoch, pack_tid FROM pgjsonb_database FOR SHARE
), taken AS (
    INSERT INTO pgjsonb_lease (tid, expires_at) SELECT pack_tid, now() + $1 FROM facts RETURNING id
)
SELECT id::text, pack_tid, database_id::text, epoch, (SELECT coalesce(max(tid), 0) FROM transaction_log) FROM facts, taken`

// That pack may itself be waiting for the synchronous standby, and reads must go on.
const leasePatienceSQL = `SELECT set_config('lock_timeout', '5s', true)`

const noLeaseSQL = `
SELECT '', pack_tid, database_id::text, epoch, (SELECT coalesce(max(tid), 0) FROM transaction_log) FROM pgjsonb_database`

const (
	renewLeaseSQL = `UPDATE pgjsonb_lease SET tid = $2, expires_at = now() + $3 WHERE id = $1::uuid`
	dropLeaseSQL  = `DELETE FROM pgjsonb_lease WHERE id = $1::uuid OR expires_at < now()`
	packTIDSQL    = `SELECT pack_tid FROM pgjsonb_database`
)

// A lease keeps the revisions superseded after a tid, with no snapshot held open.
// It may expire, or be lost in a failover, so each read checks that it was honoured.
// Its writes therefore need not wait for the synchronous standby.
type lease struct {
	storage  *Storage
	id       string   // empty where the database cannot be written
	tid      zodb.TID // pack_tid must not pass it
	renewed  time.Time
	timeline timeline // in which it was taken
}

func (s *Storage) takeLease(ctx context.Context) (*lease, error) {
	l := &lease{storage: s, renewed: time.Now()}
	columns := []any{&l.id, &l.tid, &l.timeline.database, &l.timeline.epoch, &l.timeline.last}
	err := s.db.Retry(ctx, func() error {
		batch := pg.Local()
		batch.Queue(leasePatienceSQL)
		batch.Queue(takeLeaseSQL, leaseTerm).QueryRow(func(row pgx.Row) error { return row.Scan(columns...) })
		return s.db.SendBatch(ctx, batch).Close()
	})
	code := pg.Code(err)
	if code == pg.ReadOnlyTransaction || code == pg.InsufficientPrivilege || code == pg.LockNotAvailable {
		// Nothing can be held back, as on a standby, but a loss is still noticed.
		err = s.queryRow(ctx, noLeaseSQL, nil, columns...)
	}
	if err != nil {
		return nil, fmt.Errorf("hold back pruning for an iterator: %w", err)
	}
	return l, nil
}

// advance lets go of what was superseded at or before a tid.
func (l *lease) advance(tid zodb.TID) { l.tid = max(l.tid, tid) }

// read runs one step of an iteration, and fails if pack may have taken something from it.
func (l *lease) read(ctx context.Context, queue func(*pgx.Batch)) error {
	packed, err := l.storage.readOn(ctx, &l.timeline, queue)
	if err == nil && packed > l.tid {
		return ErrLeaseLost
	}
	return err
}

// renew follows each use, since a slow client may take long over one read.
func (l *lease) renew(ctx context.Context) error {
	if l.id == "" || time.Since(l.renewed) < leaseRenewal {
		return nil
	}
	db := l.storage.db
	err := db.Retry(ctx, func() error {
		return pg.ExecLocal(ctx, db, renewLeaseSQL, l.id, int64(l.tid), leaseTerm)
	})
	if err != nil {
		return fmt.Errorf("renew the iterator's lease: %w", err)
	}
	l.renewed = time.Now()
	return nil
}

func (l *lease) release() {
	if l.id == "" {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), leaseRelease)
	defer cancel()
	_ = pg.ExecLocal(ctx, l.storage.db, dropLeaseSQL, l.id) // left behind, it expires
	l.id = ""
}
