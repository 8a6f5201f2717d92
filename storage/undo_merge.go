package storage

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage/internal/merge"
)

// errAskClient ends the planning of undos, until the client has merged what it was sent.
var errAskClient = errors.New("an undo waits for the client's merge")

// An UndoMerge is a step of an undo that only the application's own code can take.
type UndoMerge struct {
	OID               zodb.OID
	Key               []byte   // names the inputs, for Merged
	Undone            zodb.TID // the revision that both others are compared with
	Previous, Current []byte
}

// AskClientToMergeUndos lets votes return UndoMerges, where they would refuse. The
// stock client cannot be asked: it commits a wrong value when a transaction undoes twice.
func (t *Transaction) AskClientToMergeUndos() {
	if t.merges == nil {
		t.merges = map[string][]byte{}
	}
}

// Merged gives the result of an UndoMerge. It is used only for the very same inputs,
// so it cannot go stale while the lock is not held.
func (t *Transaction) Merged(key, record []byte) error {
	if _, asked := t.merges[string(key)]; !asked || record == nil {
		return fmt.Errorf("%w: no such merge was asked for", zodb.ErrTransaction)
	}
	t.merges[string(key)] = record
	return t.checkOpen()
}

// mergeUndo returns current without the change from previous to undone. With errAskClient
// it has added to the plan's clientMerges.
func (t *Transaction) mergeUndo(plan *plan, oid zodb.OID, previous, undone, current version) ([]byte, error) {
	record, err := merge.Resolve(undone.record, current.record, previous.record)
	if !errors.Is(err, merge.ErrUnsupported) || t.merges == nil {
		return record, err
	}
	key := fmt.Appendf(nil, "%s %s %x", oid, undone.tid, sha256.Sum256(current.record))
	answer, asked := t.merges[string(key)]
	if answer != nil {
		return answer, nil
	}
	if asked { // and the client could not merge it
		return nil, err
	}
	if plan.clientMergeBytes < maxClientConflictBytes { // the others wait for the next round
		t.merges[string(key)] = nil
		plan.clientMerges = append(plan.clientMerges, UndoMerge{oid, key, undone.tid, previous.record, current.record})
		plan.clientMergeBytes += len(previous.record) + len(current.record)
	}
	return nil, errAskClient
}
