package zodb

import (
	"errors"
	"fmt"
	"strings"
)

var (
	// ErrReadOnly refuses a write through a read-only client or daemon.
	ErrReadOnly = errors.New("the storage is read-only")

	// ErrTransaction marks a call that is out of place in a two-phase commit.
	ErrTransaction = errors.New("invalid transaction")
)

// A KeyError says that an object, a revision or a blob does not exist.
type KeyError struct{ OID OID }

func (e *KeyError) Error() string { return fmt.Sprintf("no such object or revision: %s", e.OID) }

// A ConflictError says that another commit got in first. Clients retry.
type ConflictError struct {
	OID       OID
	Committed TID    // the object's current revision
	Expected  TID    // the revision that the client started from
	Read      bool   // the client only read the object
	Class     string // "module.Class", where known
	Reason    string // empty for the ordinary case
}

func (e *ConflictError) Error() string {
	reason := e.Reason
	if reason == "" {
		reason = fmt.Sprintf("started from %s, but %s is current", e.Expected, e.Committed)
	}
	return fmt.Sprintf("conflict on object %s: %s", e.OID, reason)
}

// An UndoFailure is one reason why a transaction cannot be undone.
type UndoFailure struct {
	OID    OID
	Reason string
}

// An UndoError refuses an undo. Nothing was changed.
type UndoError struct{ Failures []UndoFailure }

func (e *UndoError) Error() string {
	reasons := make([]string, len(e.Failures))
	for i, f := range e.Failures {
		reasons[i] = fmt.Sprintf("%s (object %s)", f.Reason, f.OID)
	}
	return "cannot undo: " + strings.Join(reasons, "; ")
}
