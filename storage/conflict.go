package storage

import (
	"context"
	"errors"
	"fmt"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage/internal/merge"
)

// Past these, a vote raises its first conflict rather than send them all back.
const (
	maxClientConflicts     = 10_000
	maxClientConflictBytes = 64 << 20
)

// A Conflict is a store that only the application's own code could merge.
type Conflict struct {
	OID       zodb.OID
	Committed zodb.TID // the object's current revision
	Serial    zodb.TID // the revision that the client started from
	Data      []byte   // what the client stored
}

func (c failedPrecondition) class() string {
	if c.className == "" {
		return ""
	}
	return c.classMod + "." + c.className
}

func (c failedPrecondition) conflict(reason string) *zodb.ConflictError {
	return &zodb.ConflictError{OID: c.oid, Committed: c.committed, Expected: c.serial, Class: c.class(), Reason: reason}
}

// resolveConflicts puts into the plan what can be merged here, and returns what must go
// back to the client.
func (t *Transaction) resolveConflicts(ctx context.Context, plan *plan, found findings) ([]Conflict, error) {
	t.storage.counters.contended.add(found.reads)
	t.storage.counters.contended.add(found.stores)
	if err := firstUnresolvable(found); err != nil {
		return nil, err
	}
	var (
		conflicts []Conflict
		size      int
	)
	for _, c := range found.stores {
		stored, _ := t.changes.get(c.oid)
		mine, err := stored.record(t.spool)
		if err != nil {
			return nil, fmt.Errorf("resolve %s: %w", c.oid, err)
		}
		merged, err := t.mergeStore(ctx, c, mine)
		switch {
		case errors.Is(err, merge.ErrUnsupported):
			conflicts = append(conflicts, Conflict{c.oid, c.committed, c.serial, mine})
			size += len(mine)
			if t.rounds >= maxRounds || len(conflicts) > maxClientConflicts || size > maxClientConflictBytes {
				return nil, c.conflict("")
			}
			continue
		case errors.Is(err, merge.ErrRefused):
			return nil, c.conflict(err.Error())
		case err != nil:
			return nil, err
		}
		stored, err = t.transcode(stored, merged)
		if err != nil {
			return nil, fmt.Errorf("resolve %s: %w", c.oid, err)
		}
		plan.derived.put(stored)
	}
	if len(conflicts) == 0 {
		t.storage.counters.resolved.Add(int64(len(found.stores)))
	}
	return conflicts, nil
}

// firstUnresolvable returns the first of the conflicts that nobody can resolve.
func firstUnresolvable(found findings) error {
	if found.garbage != nil {
		return found.garbage
	}
	if len(found.reads) > 0 {
		err := found.reads[0].conflict("")
		err.Read = true
		return err
	}
	if len(found.deletes) > 0 {
		if c := found.deletes[0]; c.committed != 0 {
			return c.conflict("")
		}
		return &zodb.KeyError{OID: found.deletes[0].oid}
	}
	for _, c := range found.stores {
		if c.deleted {
			return c.conflict("the object was deleted")
		}
		if c.serial == 0 {
			return c.conflict("the object exists already")
		}
		if c.rolledBack {
			return c.conflict("the database was rolled back meanwhile")
		}
	}
	return nil
}

func (t *Transaction) mergeStore(ctx context.Context, c failedPrecondition, mine []byte) ([]byte, error) {
	if !merge.Handles(c.classMod, c.className) {
		return nil, merge.ErrUnsupported
	}
	var records [2][]byte
	for i, tid := range []zodb.TID{c.serial, c.committed} {
		revision, err := revisionAt(ctx, t.lock.conn, c.oid, tid)
		if _, gone := errors.AsType[*zodb.KeyError](err); gone || err == nil && revision.deleted {
			return nil, c.conflict("the revision that the change started from is gone")
		}
		if err != nil {
			return nil, err
		}
		records[i], err = revision.data(c.oid)
		if err != nil {
			return nil, err
		}
	}
	return merge.Resolve(records[0], records[1], mine)
}
