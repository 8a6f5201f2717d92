package storage

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/zodb"
)

// A claim says that a revision is current.
type claim struct {
	oid    zodb.OID
	serial zodb.TID
}

// A staleClaim is a claim that does not hold.
type staleClaim struct {
	claim
	committed           zodb.TID // zero if the object does not exist
	deleted             bool
	classMod, className string
}

type staleClaims struct {
	reads, deletes, stores []staleClaim
	garbage                error // the refusal of an oid that pack has condemned
}

// claimColumns holds claims as the arrays that staleSQL and writeSQL take.
type claimColumns struct {
	zoid, serial []int64
	mustExist    []bool
}

// As in FileStorage, any serial will do for storing an object that is not here:
// a DemoStorage passes on those of its base.
func (c *claimColumns) add(mustExist bool, claims ...claim) {
	for _, each := range claims {
		c.zoid, c.serial, c.mustExist = append(c.zoid, int64(each.oid)), append(c.serial, bigint(each.serial)), append(c.mustExist, mustExist)
	}
}

// claims returns what the transaction's deletions and stores rest on.
func (t *Transaction) claims() (deletes, stores []claim) {
	stores = make([]claim, 0, len(t.changes.list))
	for _, c := range t.changes.list {
		switch {
		case c.restored:
		case c.deleted:
			deletes = append(deletes, claim{c.oid, c.serial})
		default:
			stores = append(stores, claim{c.oid, c.serial})
		}
	}
	return deletes, stores
}

// LIMIT makes each claim a lookup by key, whatever the statistics say.
const staleSQL = `
SELECT c.zoid, c.serial, coalesce(s.tid, 0), coalesce(s.deleted, false), coalesce(s.class_mod, ''), coalesce(s.class_name, '')
FROM unnest($1::bigint[], $2::bigint[], $3::boolean[]) AS c (zoid, serial, must_exist)
LEFT JOIN LATERAL (SELECT tid, deleted, class_mod, class_name FROM object_state WHERE zoid = c.zoid LIMIT 1) s ON true
WHERE coalesce(s.tid <> c.serial, c.must_exist)`

// A round trip checks so many stores, which bounds a vote's memory.
const storesPerCheck = 1 << 16

// lockAndCheck takes the lock, unless it is held, and finds the claims that no longer hold.
func (t *Transaction) lockAndCheck(ctx context.Context) (staleClaims, error) {
	stale, err := t.findStale(ctx)
	if err != nil || stale.garbage == nil {
		return stale, err
	}
	err = t.readmit(ctx)
	if _, refused := errors.AsType[*zodb.ConflictError](err); refused {
		stale.garbage = err
		return stale, nil
	}
	if err != nil {
		return stale, err
	}
	return t.findStale(ctx) // again, since readmit may have removed rows that the first check saw
}

func (t *Transaction) findStale(ctx context.Context) (stale staleClaims, err error) {
	deletes, stores := t.claims()
	first := min(len(stores), storesPerCheck)
	check := func(lock *commitLock, batch *pgx.Batch) {
		lock.queueHead(batch)
		t.mentions.queueGuard(batch, &stale.garbage)
		queueStale(batch, t.reads, true, &stale.reads)
		queueStale(batch, deletes, true, &stale.deletes)
		queueStale(batch, stores[:first], false, &stale.stores)
	}
	if t.lock == nil {
		t.lock, err = t.storage.takeLock(ctx, check)
	} else {
		err = t.lock.check(ctx, check)
	}
	if err != nil {
		return stale, err
	}
	for more := range slices.Chunk(stores[first:], storesPerCheck) {
		err := t.lock.check(ctx, func(_ *commitLock, batch *pgx.Batch) { queueStale(batch, more, false, &stale.stores) })
		if err != nil {
			return stale, err
		}
	}
	return stale, nil
}

// check is one more round trip under the lock.
func (l *commitLock) check(ctx context.Context, queue func(*commitLock, *pgx.Batch)) error {
	batch := &pgx.Batch{}
	queue(l, batch)
	if err := l.conn.SendBatch(ctx, batch).Close(); err != nil {
		return fmt.Errorf("check serials: %w", err)
	}
	return nil
}

func queueStale(batch *pgx.Batch, claims []claim, mustExist bool, stale *[]staleClaim) {
	if len(claims) == 0 {
		return
	}
	var columns claimColumns
	columns.add(mustExist, claims...)
	batch.Queue(staleSQL, columns.zoid, columns.serial, columns.mustExist).Query(func(rows pgx.Rows) (err error) {
		*stale, err = pgx.AppendRows(*stale, rows, func(row pgx.CollectableRow) (c staleClaim, err error) {
			var zoid int64
			err = row.Scan(&zoid, &c.serial, &c.committed, &c.deleted, &c.classMod, &c.className)
			c.oid = zodb.OID(zoid)
			return c, err
		})
		return err
	})
}
