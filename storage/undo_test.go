package storage_test

import (
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func undoing(t *testing.T, s *storagetest.Storage, tids ...zodb.TID) *storage.Transaction {
	txn := s.Transaction()
	for _, tid := range tids {
		require.NoError(t, txn.Undo(tid))
	}
	return txn
}

func requireRefused(t *testing.T, txn *storage.Transaction, reason string) {
	t.Helper()
	_, err := txn.Vote(t.Context())
	require.ErrorAs(t, err, new(*zodb.UndoError))
	require.ErrorContains(t, err, reason)
}

func TestUndo_SeveralApplyInSequence(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Preserving).Open()
	first := s.Put(1, 0, record("first"))
	second := s.Put(1, first, record("second"))
	third := s.Put(1, second, record("third"))

	requireRefused(t, undoing(t, s, second, third), "modified by a later")
	undone := s.Commit(undoing(t, s, third, second))
	require.Equal(t, record("first"), s.Current(1))

	gone := s.Commit(undoing(t, s, first))
	_, err := s.LoadBefore(t.Context(), 1, zodb.MaxTID, gone)
	require.Equal(t, &zodb.KeyError{OID: 1}, err)
	s.Commit(undoing(t, s, gone, undone))
	require.Equal(t, record("third"), s.Current(1))
}

func TestUndo_MergesALength(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Preserving).Open()
	plusFive := s.Put(1, s.Put(1, 0, length(10)), length(15))
	plusTwo := s.Put(1, plusFive, length(17))
	s.Put(1, plusTwo, length(117))
	s.Commit(undoing(t, s, plusFive, plusTwo))
	require.Equal(t, length(110), s.Current(1))
}

func TestUndo_BringsBackABlobButNotOverALaterOne(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Preserving).Open()
	var tids []zodb.TID
	for serial, i := zodb.TID(0), 0; i < 3; i++ {
		serial = s.PutBlob(1, serial, []byte{byte(i)})
		tids = append(tids, serial)
	}
	requireRefused(t, undoing(t, s, tids[1]), "modified by a later")

	blob, err := s.Blobs.Open(t.Context(), 1, s.Commit(undoing(t, s, tids[2], tids[1])))
	require.NoError(t, err)
	defer blob.Close()
	data, err := io.ReadAll(blob)
	require.NoError(t, err)
	require.Equal(t, []byte{0}, data)
}

func TestUndo_RefusesWhatHistoryNoLongerCovers(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Preserving)
	s := db.Open()
	second := s.Put(1, s.Put(1, 0, record("first")), record("second"))
	db.Do(`UPDATE pgjsonb_database SET pack_tid = $1`, second)
	db.Do(`DELETE FROM object_history`)

	requireRefused(t, undoing(t, s, second), "before the last pack")
	requireRefused(t, undoing(t, s, second+1), "no transaction")
	require.Equal(t, record("second"), s.Current(1))
	require.ErrorContains(t, storagetest.New(t, schema.Free).Open().Transaction().Undo(second), "preserving")
}

func TestUndo_NeverTakesALostRevisionForACreation(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Preserving)
	s := db.Open()
	second := s.Put(1, s.Put(1, 0, record("first")), record("second"))
	db.Do(`DELETE FROM object_history`)
	requireRefused(t, undoing(t, s, second), "packed away")
}
