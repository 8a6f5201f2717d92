package storage

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage/internal/merge"
)

// The search for reasons to refuse ends at this many.
const maxUndoFailures = 100

// The lock is held, so objects are read this many at a time.
const undoPage = 128

const changedText = "Some data were modified by a later transaction"

const undoneSQL = `SELECT status, oids FROM transaction_log WHERE tid = $1`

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
		for page := range slices.Chunk(oids, undoPage) {
			refused, err := t.planUndoPage(ctx, plan, page, tid)
			if err != nil {
				return fmt.Errorf("undo %s: %w", tid, err)
			}
			failures = append(failures, refused...)
			if len(failures) >= maxUndoFailures {
				break
			}
		}
		if len(failures) > 0 {
			return &zodb.UndoError{Failures: failures}
		}
		if len(plan.clientMerges) > 0 { // the next undo would start from their answers
			return nil
		}
	}
	if len(t.undos) == 0 {
		return nil
	}
	var garbage error // the references that the undos bring back are checked like a client's
	batch := &pgx.Batch{}
	t.touched.queueGarbageCheck(batch, &garbage)
	if err := t.lock.conn.SendBatch(ctx, batch).Close(); err != nil {
		return fmt.Errorf("check what the undo refers to: %w", err)
	}
	return garbage
}

// undoable returns what a transaction wrote.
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
	case status != zodb.StatusNormal:
		return nil, refuseUndo(fmt.Sprintf("transaction %s is marked as not undoable", tid))
	}
	return pg.OIDs(zoids), nil
}

func (t *Transaction) planUndoPage(ctx context.Context, plan *plan, oids []zodb.OID, tid zodb.TID) (refused []zodb.UndoFailure, err error) {
	var previous, undone, current []version
	batch := &pgx.Batch{}
	queueVersions(batch, oids, tid, &previous)
	queueVersions(batch, oids, tid+1, &undone)
	queueVersions(batch, oids, zodb.MaxTID, &current)
	if err := t.lock.conn.SendBatch(ctx, batch).Close(); err != nil {
		return nil, err
	}
	for i, oid := range oids {
		if c, planned := plan.get(oid); planned {
			current[i] = version{blobSum: plan.blobSums[oid]}
			current[i].record, err = c.record(t.spool)
			if err != nil {
				return nil, err
			}
		}
		refusal := ""
		switch {
		case undone[i].tid != tid || previous[i].tid == 0 && !undone[i].created:
			refusal = "The revision has been packed away"
		case t.blobs.Has(oid):
			refusal = changedText
		default:
			refusal, err = t.planUndo(plan, oid, previous[i], undone[i], current[i])
			if err != nil {
				return nil, fmt.Errorf("object %s: %w", oid, err)
			}
		}
		if refusal != "" {
			refused = append(refused, zodb.UndoFailure{OID: oid, Reason: refusal})
		}
	}
	return refused, nil
}

// planUndo reverses the change from previous to undone, and keeps what has changed since.
// If it cannot, it returns the reason.
func (t *Transaction) planUndo(plan *plan, oid zodb.OID, previous, undone, current version) (refusal string, err error) {
	c, record := change{oid: oid}, previous.record
	switch {
	case current.same(undone):
		if record != nil {
			c.dataTxn = previous.tid
		}
		plan.setBlob(oid, previous.blobSum)
	case record == nil:
		return "Can't undo an add transaction followed by conflicting transactions", nil
	case undone.record == nil || current.record == nil || current.blobSum != nil:
		return changedText, nil
	default:
		record, err = t.mergeUndo(plan, oid, previous, undone, current)
		if errors.Is(err, errAskClient) {
			return "", nil
		}
		if errors.Is(err, merge.ErrUnsupported) || errors.Is(err, merge.ErrRefused) {
			return changedText, nil
		}
		if err != nil {
			return "", err
		}
	}
	c, err = t.transcode(c, record)
	if err != nil {
		return "", err
	}
	plan.derived.put(c)
	return "", nil
}
