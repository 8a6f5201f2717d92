package storage

import (
	"context"
	_ "embed"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// A precondition says which revision of an object must be current for a transaction to commit.
type precondition struct {
	oid    zodb.OID
	serial zodb.TID
	access access
}

// An access is what a transaction does with an object.
type access uint8

const (
	reading access = iota
	deleting
	storing
	merging // with a revision from the cache
)

// A failedPrecondition is one that does not hold, with what the object is now.
type failedPrecondition struct {
	precondition
	committed           zodb.TID // zero if the object does not exist
	deleted             bool
	rolledBack          bool // a rollback stored the committed revision
	classMod, className string
}

// findings is what the checks of a vote have found wrong.
type findings struct {
	reads, deletes, stores []failedPrecondition
	garbage                error // the refusal of an object that pack has condemned or removed
}

// staleSQL is the one test of preconditions. It runs alone, and as a part of write.sql.
//
//go:embed stale.sql
var staleSQL string

var staleStatement = pg.Named(staleSQL)

// One round trip checks so many preconditions, which bounds a vote's memory.
const preconditionsPerTrip = 1 << 16

// preconditions returns all that the transaction rests on. A restored record rests on nothing.
func (t *Transaction) preconditions() []precondition {
	all := slices.Grow(slices.Clone(t.reads), len(t.changes.list))
	for _, c := range t.changes.list {
		switch {
		case c.restored:
		case c.deleted:
			all = append(all, precondition{c.oid, c.serial, deleting})
		default:
			all = append(all, precondition{c.oid, c.serial, storing})
		}
	}
	return all
}

// preconditionArgs returns the parameters of stale.sql.
func preconditionArgs(preconditions []precondition) pgx.NamedArgs {
	n := len(preconditions)
	zoids, serials := make([]int64, n), make([]int64, n)
	mustExist, merges := make([]bool, n), make([]bool, n)
	for i, p := range preconditions {
		zoids[i], serials[i] = int64(p.oid), bigint(p.serial)
		// As in FileStorage, any serial will do for storing an object that is not here:
		// a DemoStorage passes on those of its base.
		mustExist[i] = p.access != storing
		merges[i] = p.access == merging
	}
	return pgx.NamedArgs{
		"expected_zoids": zoids, "expected_serials": serials, "must_exist": mustExist, "merging": merges,
		"rollback_mark": []byte(rollbackMark),
	}
}

// lockAndCheck takes the commit lock, unless it is held, and finds what stands in the way of the commit.
func (t *Transaction) lockAndCheck(ctx context.Context) (findings, error) {
	found, err := t.check(ctx)
	if err != nil || found.garbage == nil {
		return found, err
	}
	err = t.bringBack(ctx)
	if _, refused := errors.AsType[*zodb.ConflictError](err); refused {
		found.garbage = err
		return found, nil
	}
	if err != nil {
		return found, err
	}
	return t.check(ctx) // again, since bringBack may have removed rows that the first check saw
}

func (t *Transaction) check(ctx context.Context) (found findings, err error) {
	all := t.preconditions()
	first := min(len(all), preconditionsPerTrip)
	firstTrip := func(lock *commitLock, batch *pgx.Batch) {
		lock.queueHead(batch)
		t.touched.queueGarbageCheck(batch, &found.garbage)
		found.queueCheck(batch, all[:first])
	}
	if t.lock == nil {
		t.lock, err = t.storage.takeLock(ctx, firstTrip)
	} else {
		err = t.lock.check(ctx, firstTrip)
	}
	if err != nil {
		return found, err
	}
	for more := range slices.Chunk(all[first:], preconditionsPerTrip) {
		err := t.lock.check(ctx, func(_ *commitLock, batch *pgx.Batch) { found.queueCheck(batch, more) })
		if err != nil {
			return found, err
		}
	}
	return found, nil
}

// queueCheck adds those of the preconditions that do not hold to the findings.
func (f *findings) queueCheck(batch *pgx.Batch, preconditions []precondition) {
	if len(preconditions) == 0 {
		return
	}
	staleStatement.Queue(batch, preconditionArgs(preconditions)).Query(func(rows pgx.Rows) error {
		var (
			position int
			failed   failedPrecondition
		)
		columns := []any{&position, &failed.committed, &failed.deleted, &failed.classMod, &failed.className, &failed.rolledBack}
		_, err := pgx.ForEachRow(rows, columns, func() error {
			failed.precondition = preconditions[position]
			f.add(failed)
			return nil
		})
		return err
	})
}

func (f *findings) add(failed failedPrecondition) {
	switch failed.access {
	case reading, merging:
		f.reads = append(f.reads, failed)
	case deleting:
		f.deletes = append(f.deletes, failed)
	case storing:
		f.stores = append(f.stores, failed)
	}
}
