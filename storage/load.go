package storage

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage/internal/cache"
)

// A Revision is an object's record from one commit until another.
type Revision = cache.Revision

// A revisionRow is a revision's row, in either table.
type revisionRow struct {
	tid, end zodb.TID
	deleted  bool
	row      codec.Row // without Refs
	refs     []int64   // read for loads only
}

// scanTargets matches the columns of the statements that return one revision.
func (r *revisionRow) scanTargets() []any {
	return []any{&r.tid, &r.end, &r.deleted, &r.row.ClassMod, &r.row.ClassName, &r.row.State, &r.row.Layout, &r.row.Raw}
}

// revision rebuilds the record of an object that is not deleted.
func (r *revisionRow) revision(oid zodb.OID) (Revision, error) {
	data, err := r.data(oid)
	return Revision{OID: oid, Data: data, Refs: pg.OIDs(r.refs), TID: r.tid, End: r.end}, err
}

// data rebuilds the record. It is nil for a deleted object.
func (r *revisionRow) data(oid zodb.OID) ([]byte, error) {
	if r.deleted {
		return nil, nil
	}
	data, err := codec.Decode(r.row)
	if err != nil {
		return nil, fmt.Errorf("object %s at %s is damaged: %w", oid, r.tid, err)
	}
	return data, nil
}

// Only a load of an old revision opens object_history, whose every partition
// costs a lock.
var currentSQL = `
SELECT tid, 0::bigint, deleted, class_mod, class_name, CASE WHEN raw IS NULL THEN state END, layout, raw, refs
FROM object_state WHERE zoid = $1 AND ` + pg.HasCommit("$2")

var absentSQL = `SELECT NOT EXISTS (SELECT FROM object_state WHERE zoid = $1) AND ` + pg.HasCommit("$2")

const supersededSQL = `
SELECT tid, superseded_by, deleted, class_mod, class_name, CASE WHEN raw IS NULL THEN state END, layout, raw
FROM object_history WHERE zoid = $1 AND superseded_by >= $2
ORDER BY superseded_by LIMIT 1`

// revisionBefore returns the revision that was current just before a tid. It is nil
// if there was none, or if that one has been pruned: an older one is never taken
// in its place. For an object that does not exist at all, the error is a KeyError.
// A server that lacks the commit floor is not believed.
//
// A commit between the two statements does no harm: rows move only from
// object_state to object_history, which is the order they are read in.
func revisionBefore(ctx context.Context, q pg.Querier, oid zodb.OID, before, floor zodb.TID) (*revisionRow, error) {
	var r revisionRow
	err := q.QueryRow(ctx, currentSQL, int64(oid), int64(floor)).Scan(append(r.scanTargets(), &r.refs)...)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, whyAbsent(ctx, q, oid, floor)
	}
	if err == nil && r.tid >= before {
		r.refs = nil
		err = q.QueryRow(ctx, supersededSQL, int64(oid), bigint(before)).Scan(r.scanTargets()...)
	}
	if errors.Is(err, pgx.ErrNoRows) || err == nil && r.tid >= before {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("load %s before %s: %w", oid, before, err)
	}
	return &r, nil
}

// whyAbsent returns a KeyError for an object that was not found, unless the server is only behind.
func whyAbsent(ctx context.Context, q pg.Querier, oid zodb.OID, floor zodb.TID) (err error) {
	absent := true
	if floor != 0 {
		err = q.QueryRow(ctx, absentSQL, int64(oid), int64(floor)).Scan(&absent)
		if err == nil && !absent {
			err = pg.ErrBehind
		}
	}
	if err != nil {
		return fmt.Errorf("load %s: %w", oid, err)
	}
	return &zodb.KeyError{OID: oid}
}

// revisionAt returns the revision that a commit wrote, or a KeyError.
func revisionAt(ctx context.Context, q pg.Querier, oid zodb.OID, tid zodb.TID) (*revisionRow, error) {
	r, err := revisionBefore(ctx, q, oid, tid+1, 0)
	if err == nil && (r == nil || r.tid != tid) {
		return nil, &zodb.KeyError{OID: oid}
	}
	return r, err
}

// LoadBefore returns the revision that was current just before a tid, as if no
// commit had been made after asOf. It is nil if there was none, or it is pruned.
func (s *Storage) LoadBefore(ctx context.Context, oid zodb.OID, before, asOf zodb.TID) (*Revision, error) {
	s.counters.loads.Add(1)
	defer s.counters.loadTime.Since(time.Now())
	before = min(before, min(asOf, zodb.MaxTID-1)+1)
	revision, found := s.cache.Before(oid, before)
	if !found && s.cache.Join(ctx, oid) {
		revision, found = s.cache.Before(oid, before)
	}
	if !found {
		var err error
		revision, found, err = s.fetch(ctx, oid, before)
		if !found {
			return nil, err
		}
	}
	if revision.End > asOf {
		revision.End = 0
	}
	return &revision, nil
}

// fetch reads a revision from the database, and offers it to the cache.
func (s *Storage) fetch(ctx context.Context, oid zodb.OID, before zodb.TID) (revision Revision, found bool, err error) {
	fetch := s.cache.Begin(oid)
	defer fetch.End()
	var r *revisionRow
	err = s.db.Retry(ctx, func() error {
		return s.db.AcquireFunc(ctx, func(conn *pgxpool.Conn) (err error) { // so that one server answers all its statements
			r, err = revisionBefore(ctx, conn, oid, before, fetch.Floor)
			return err
		})
	})
	if r == nil {
		return revision, false, err
	}
	if r.deleted {
		return revision, false, &zodb.KeyError{OID: oid}
	}
	revision, err = r.revision(oid)
	if err != nil {
		return revision, false, err
	}
	fetch.Found(revision)
	return revision, true, nil
}

// LoadSerial returns the record that a commit wrote.
func (s *Storage) LoadSerial(ctx context.Context, oid zodb.OID, tid zodb.TID) ([]byte, error) {
	revision, err := s.LoadBefore(ctx, oid, tid+1, tid)
	if err != nil {
		return nil, err
	}
	if revision == nil || revision.TID != tid {
		return nil, &zodb.KeyError{OID: oid}
	}
	return revision.Data, nil
}
