package zeoproto

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
)

func TestAppendError_MakesTheStockClientRaise(t *testing.T) {
	t.Parallel()
	python := startPython(t)
	for want, err := range map[string]error{
		`^POSKeyError: 0x2a$`: fmt.Errorf("load: %w", &zodb.KeyError{OID: 42}),
		`^ConflictError: database conflict error \(oid 0x01, class a.B, serial this txn started with 0x02 .*, ` +
			`serial currently committed 0x03 .*\)$`: &zodb.ConflictError{OID: 1, Class: "a.B", Expected: 2, Committed: 3},
		`^ConflictError: database conflict error: packed \(oid 0x00\)$`: &zodb.ConflictError{Reason: "packed"},
		`^ReadConflictError: database read conflict error \(oid 0x01`:   &zodb.ConflictError{OID: 1, Read: true},
		`^MultipleUndoErrors: Undo error 0x01: changed\nUndo error 0x02: gone$`: &zodb.UndoError{
			Failures: []zodb.UndoFailure{{OID: 1, Reason: "changed"}, {OID: 2, Reason: "gone"}},
		},
		`^MultipleUndoErrors: Undo error.*cannot be undone$`: &zodb.UndoError{},
		`^ReadOnlyError: the storage is read-only$`:          zodb.ErrReadOnly,
		`^StorageTransactionError: invalid transaction$`:     zodb.ErrTransaction,
		`^TypeError: bad argument$`:                          ErrBadArgument,
		`^ServerException: .*StorageError.*disk \x{fffd}`:    errors.New("disk \xff"),
	} {
		for _, e := range encodings {
			require.Regexp(t, want, python(e.AppendError(nil, int64(7), err), "raised('%c', data)", e))
		}
	}
}

// ZEO 5 clients still understand ZEO 4's form of an error.
func TestAppendZEO4Refusal_RaisesStorageError(t *testing.T) {
	t.Parallel()
	got := startPython(t)(AppendZEO4Refusal(nil, int64(7), "upgrade"), "raised('Z', data)")
	require.Equal(t, "StorageError: upgrade", got)
}
