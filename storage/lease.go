package storage

import (
	"context"
	"errors"
	"fmt"
	"time"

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
INSERT INTO pgjsonb_lease (tid, expires_at)
SELECT pack_tid, now() + $1 FROM (SELECT pack_tid FROM pgjsonb_database FOR SHARE) AS d
RETURNING id::text, tid`

const (
	renewLeaseSQL = `UPDATE pgjsonb_lease SET tid = $2, expires_at = now() + $3 WHERE id = $1::uuid`
	dropLeaseSQL  = `DELETE FROM pgjsonb_lease WHERE id = $1::uuid OR expires_at < now()`
	packTIDSQL    = `SELECT pack_tid FROM pgjsonb_database`
)

// A lease keeps the revisions superseded after a tid, with no snapshot held open.
type lease struct {
	storage *Storage
	id      string   // empty where the database cannot be written
	tid     zodb.TID // pack_tid must not pass it
	renewed time.Time
}

func (s *Storage) takeLease(ctx context.Context) (*lease, error) {
	l := &lease{storage: s, renewed: time.Now()}
	err := s.queryRow(ctx, takeLeaseSQL, []any{leaseTerm}, &l.id, &l.tid)
	if code := pg.Code(err); code == pg.ReadOnlyTransaction || code == pg.InsufficientPrivilege {
		// On a standby nothing can be held back, but a loss is still noticed.
		err = s.queryRow(ctx, packTIDSQL, nil, &l.tid)
	}
	if err != nil {
		return nil, fmt.Errorf("hold back pruning for an iterator: %w", err)
	}
	return l, nil
}

// advance lets go of what was superseded at or before a tid.
func (l *lease) advance(tid zodb.TID) { l.tid = max(l.tid, tid) }

// confirmHeld follows a read, and fails if pack may have taken something from it:
// a revision that was superseded after held.
func (s *Storage) confirmHeld(ctx context.Context, held zodb.TID) error {
	var packed zodb.TID
	if err := s.queryRow(ctx, packTIDSQL, nil, &packed); err != nil {
		return fmt.Errorf("check the iterator's lease: %w", err)
	}
	if packed > held {
		return ErrLeaseLost
	}
	return nil
}

// renew follows each use, since a slow client may take long over one read.
func (l *lease) renew(ctx context.Context) error {
	if l.id == "" || time.Since(l.renewed) < leaseRenewal {
		return nil
	}
	db := l.storage.db
	err := db.Retry(ctx, func() error {
		_, err := db.Exec(ctx, renewLeaseSQL, l.id, int64(l.tid), leaseTerm)
		return err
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
	_, _ = l.storage.db.Exec(ctx, dropLeaseSQL, l.id) // left behind, it expires
	l.id = ""
}
