package storage

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/merge"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// A refusal names at most this many objects.
const maxUndoFailures = 100

const (
	undoneSQL   = `SELECT status, oids FROM transaction_log WHERE tid = $1`
	blobSumSQL  = `SELECT (SELECT checksum FROM blob_state WHERE zoid = $1 AND tid = $2)`
	changedText = "Some data were modified by a later transaction"
)

func refuseUndo(reason string) error {
	return &zodb.UndoError{Failures: []zodb.UndoFailure{{Reason: reason}}}
}

// planUndos adds to the plan the changes that reverse each undone transaction. Each
// sees those before it.
func (t *Transaction) planUndos(ctx context.Context, plan *plan) error {
	for _, tid := range t.undos {
		oids, err := t.undoable(ctx, tid)
		if err != nil {
			return err
		}
		var failures []zodb.UndoFailure
		for _, oid := range oids {
			refusal, err := t.planUndo(ctx, plan, oid, tid)
			if err != nil {
				return fmt.Errorf("undo %s of %s: %w", oid, tid, err)
			}
			if refusal == "" {
				continue
			}
			if failures = append(failures, zodb.UndoFailure{OID: oid, Reason: refusal}); len(failures) == maxUndoFailures {
				break
			}
		}
		if len(failures) > 0 {
			return &zodb.UndoError{Failures: failures}
		}
	}
	return nil
}

// undoable returns what a transaction wrote. Past the pack tid, every revision that
// it superseded is still there, so a missing one means that it created the object.
func (t *Transaction) undoable(ctx context.Context, tid zodb.TID) ([]zodb.OID, error) {
	var (
		status byte
		zoids  []int64
	)
	err := t.lock.conn.QueryRow(ctx, undoneSQL, bigint(tid)).Scan(&status, &zoids)
	switch {
	case tid <= t.lock.packed:
		return nil, refuseUndo(fmt.Sprintf("transaction %s is from before the last pack", tid))
	case errors.Is(err, pgx.ErrNoRows):
		return nil, refuseUndo(fmt.Sprintf("there is no transaction %s", tid))
	case err != nil:
		return nil, fmt.Errorf("undo %s: %w", tid, err)
	case status != StatusNormal:
		return nil, refuseUndo(fmt.Sprintf("transaction %s is marked as not undoable", tid))
	}
	return pg.OIDs(zoids), nil
}

// A version is an object's content at some point.
type version struct {
	tid     zodb.TID // zero if it is not a stored revision
	record  []byte   // nil if the object does not exist
	blobSum []byte   // nil if it has no blob
}

func (v version) same(other version) bool {
	return (v.record == nil) == (other.record == nil) && bytes.Equal(v.record, other.record) && bytes.Equal(v.blobSum, other.blobSum)
}

// planUndo reverses what tid did to one object, or returns why it cannot.
func (t *Transaction) planUndo(ctx context.Context, plan *plan, oid zodb.OID, tid zodb.TID) (refusal string, err error) {
	if t.blobs.Has(oid) {
		return changedText, nil
	}
	undone, err := t.versionBefore(ctx, oid, tid+1)
	if err != nil {
		return "", err
	}
	if undone.tid != tid {
		return "The revision has been packed away", nil
	}
	previous, err := t.versionBefore(ctx, oid, tid)
	if err != nil {
		return "", err
	}
	current, err := t.currentVersion(ctx, plan, oid)
	if err != nil {
		return "", err
	}

	c, record := change{oid: oid}, previous.record
	switch {
	case current.same(undone):
		if record != nil {
			c.dataTxn, c.reblob = previous.tid, previous.blobSum != nil
		}
	case record == nil:
		return "Can't undo an add transaction followed by conflicting transactions", nil
	case undone.record == nil || current.record == nil:
		return changedText, nil
	default:
		// An application's own resolver is out of reach here: see docs/protocol.md.
		record, err = merge.Resolve(undone.record, current.record, previous.record)
		if errors.Is(err, merge.ErrUnsupported) || errors.Is(err, merge.ErrRefused) {
			return changedText, nil
		}
		if err != nil {
			return "", err
		}
	}
	if c, err = transcode(t.spool, c, record); err == nil {
		plan.derived.put(c)
	}
	return "", err
}

func (t *Transaction) versionBefore(ctx context.Context, oid zodb.OID, before zodb.TID) (version, error) {
	revision, err := revisionBefore(ctx, t.lock.conn, oid, before)
	if _, missing := errors.AsType[*zodb.KeyError](err); missing {
		return version{}, nil
	}
	if revision == nil {
		return version{}, err
	}
	v := version{tid: revision.tid}
	if v.record, err = revision.data(oid); err != nil {
		return v, err
	}
	err = t.lock.conn.QueryRow(ctx, blobSumSQL, int64(oid), int64(v.tid)).Scan(&v.blobSum)
	return v, err
}

// currentVersion is the object as this transaction has left it so far.
func (t *Transaction) currentVersion(ctx context.Context, plan *plan, oid zodb.OID) (v version, err error) {
	c, planned := plan.get(oid)
	switch {
	case !planned:
		return t.versionBefore(ctx, oid, zodb.MaxTID)
	case c.reblob:
		return t.versionBefore(ctx, oid, c.dataTxn+1)
	}
	v.record, err = c.record(t.spool)
	return v, err
}
