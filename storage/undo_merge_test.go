package storage_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

// requireClientMerge votes, and returns the one merge that the client is asked for.
func requireClientMerge(t *testing.T, txn *storage.Transaction) storage.UndoMerge {
	t.Helper()
	vote, err := txn.Vote(t.Context())
	require.NoError(t, err)
	require.Len(t, vote.UndoMerges, 1)
	require.Zero(t, txn.Voted())
	return vote.UndoMerges[0]
}

func TestUndo_AsksTheClientAgainIfTheObjectChangedDuringItsMerge(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Preserving).Open()
	second := s.Put(1, s.Put(1, 0, record("a")), record("ab"))
	third := s.Put(1, second, record("abc"))
	txn := undoing(t, s, second)
	txn.AskClientToMergeUndos()

	asked := requireClientMerge(t, txn)
	require.Equal(t, storage.UndoMerge{OID: 1, Key: asked.Key, Undone: second, Previous: record("a"), Current: record("abc")}, asked)
	require.ErrorIs(t, txn.Merged([]byte("another key"), record("ac")), zodb.ErrTransaction)
	require.NoError(t, txn.Merged(asked.Key, record("ac")))
	s.Put(1, third, record("abcd"))

	asked = requireClientMerge(t, txn)
	require.Equal(t, record("abcd"), asked.Current)
	require.NoError(t, txn.Merged(asked.Key, record("acd")))
	s.Commit(txn)
	require.Equal(t, record("acd"), s.Current(1))
}

func TestUndo_RefusesWhatCannotBeMerged(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Preserving).Open()
	first := s.Put(1, 0, record("a"))
	second := s.Put(1, first, record("ab"))
	s.Put(1, second, record("abc"))

	unanswered := undoing(t, s, second)
	unanswered.AskClientToMergeUndos()
	requireClientMerge(t, unanswered)
	requireRefused(t, unanswered, "modified by a later")
	requireRefused(t, undoing(t, s, first), "Can't undo an add transaction")
	require.Equal(t, record("abc"), s.Current(1))
}

func TestUndo_RefusesABlobThatItsOwnTransactionStores(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Preserving).Open()
	second := s.PutBlob(1, s.PutBlob(1, 0, []byte("first")), []byte("second"))
	txn := undoing(t, s, second)
	s.AddBlob(txn, 1, second, []byte("third"))
	requireRefused(t, txn, "modified by a later")
}
