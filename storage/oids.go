package storage

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// MaxNewOIDs is the most oids that one call may take.
const MaxNewOIDs = 1 << 16

// $1 also repairs a counter that a restore set back, below oids that clients still hold.
const advanceOIDSQL = `UPDATE pgjsonb_oid SET last_oid = greatest(last_oid, $1) + $2`

const lastOIDSQL = `SELECT last_oid FROM pgjsonb_oid FOR NO KEY UPDATE`

// A restore into tables that were already there loads the objects, and not the counter's row.
const highestStoredSQL = `SELECT greatest(max(zoid), $1) FROM object_state WHERE zoid < ` + pg.UncountedOIDsSQL

// NewOIDs returns n oids that have never been issued or stored.
func (s *Storage) NewOIDs(ctx context.Context, n int64) ([]zodb.OID, error) {
	if s.ReadOnly {
		return nil, zodb.ErrReadOnly
	}
	if n < 1 || n > MaxNewOIDs {
		return nil, fmt.Errorf("cannot issue %d oids at once: ask for 1 to %d", n, MaxNewOIDs)
	}
	last, err := s.advanceOID(ctx, s.lastOID.Load(), n)
	if err != nil {
		return nil, fmt.Errorf("issue oids: %w", err)
	}
	oids := make([]zodb.OID, n)
	for i := range n {
		oids[i] = zodb.OID(last - n + 1 + i)
	}
	return oids, nil
}

// reserveOID sees to it that no oid up to highest is issued from now on. Restores,
// and storages layered on this one, bring oids of their own.
func (s *Storage) reserveOID(ctx context.Context, highest int64) error {
	if highest <= s.lastOID.Load() {
		return nil
	}
	if _, err := s.advanceOID(ctx, highest, 0); err != nil {
		return fmt.Errorf("reserve oid %s: %w", zodb.OID(highest), err)
	}
	return nil
}

func (s *Storage) advanceOID(ctx context.Context, floor, n int64) (last int64, err error) {
	err = s.db.Retry(ctx, func() error {
		if s.lastOID.Load() == 0 { // this process's first time
			if err := s.db.QueryRow(ctx, highestStoredSQL, floor).Scan(&floor); err != nil {
				return err
			}
		}
		batch := pg.Durable()
		var before int64
		batch.Queue(lastOIDSQL).QueryRow(func(row pgx.Row) error { return row.Scan(&before) })
		batch.Queue(advanceOIDSQL, floor, n)
		batch.Queue(lastOIDSQL).QueryRow(func(row pgx.Row) error {
			if err := row.Scan(&last); err != nil || last == max(before, floor)+n {
				return err
			}
			return errors.New("a trigger or rule on pgjsonb_oid has changed the count, so oids could be issued twice: drop it")
		})
		return s.db.SendDurable(ctx, batch)
	})
	if err != nil {
		return 0, err
	}
	for known := s.lastOID.Load(); known < last && !s.lastOID.CompareAndSwap(known, last); {
		known = s.lastOID.Load()
	}
	return last, nil
}
