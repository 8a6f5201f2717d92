package storage_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestVote_FindsAConflictBeyondItsFirstRoundTrip(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Free).Open()
	const last = 1<<16 + 10 // past the serials that one round trip checks
	old := s.Put(last, 0, record("old"))
	current := s.Put(last, old, record("current"))
	txn := s.Transaction()
	for oid := range zodb.OID(last) {
		require.NoError(t, txn.Store(oid, 0, length(1)))
	}
	require.NoError(t, txn.Store(last, old, record("stale")))

	vote, err := txn.Vote(t.Context())
	require.NoError(t, err)
	require.Equal(t, []storage.Conflict{{OID: last, Committed: current, Serial: old, Data: record("stale")}}, vote.Conflicts)
}

func TestVote_RefusesAChangeToWhatIsGone(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	pruned := s.Put(1, 0, length(10))
	s.Put(1, pruned, length(12))
	deleted := s.Put(2, 0, length(10))
	deleting := s.Transaction()
	require.NoError(t, deleting.Delete(2, deleted))
	db.Do(`UPDATE pgjsonb_database SET pack_tid = $1`, s.Commit(deleting))
	db.Do(`DELETE FROM object_history`)

	s = db.Open() // with an empty cache
	for want, write := range map[string]func(*storage.Transaction) error{
		"the change started from is gone": func(txn *storage.Transaction) error { return txn.Store(1, pruned, length(11)) },
		"the object was deleted":          func(txn *storage.Transaction) error { return txn.Store(2, deleted, length(11)) },
		(&zodb.KeyError{OID: 3}).Error():  func(txn *storage.Transaction) error { return txn.Delete(3, deleted) },
	} {
		txn := s.Transaction()
		require.NoError(t, write(txn))
		_, err := txn.Vote(t.Context())
		require.ErrorContains(t, err, want)
		require.False(t, txn.HoldsLock())
	}
	require.Equal(t, length(12), s.Current(1))
}

func TestVote_MergesFromTheTablesIfItsCacheLacksTheBase(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	base := db.Open().Put(1, 0, length(10))
	s := db.Open()
	s.Put(1, base, length(12))
	s.Put(1, base, length(11))
	require.Equal(t, length(13), db.Open().Current(1))
}

func TestTransaction_TakesNothingAfterItsVote(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Preserving)
	s := db.Open()
	first := s.Put(1, 0, record("first"))
	txn := s.Transaction()
	require.NoError(t, txn.Store(1, first, record("voted")))
	_, err := txn.Vote(t.Context())
	require.NoError(t, err)

	_, blobErr := txn.Blobs()
	for _, err := range []error{txn.Store(1, first, record("late")), txn.Delete(1, first), txn.CheckCurrent(1, first), txn.Undo(first), blobErr} {
		require.ErrorIs(t, err, zodb.ErrTransaction)
	}
	_, err = txn.Finish(t.Context())
	require.NoError(t, err)
	require.Equal(t, record("voted"), db.Open().Current(1))
}

func TestVote_RefusesATransactionOverTheSizeLimit(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Free).Open(func(c *storage.Config) { c.MaxTransactionSize = 1000 })
	txn := s.Transaction()
	require.NoError(t, txn.Store(1, 0, record(string(make([]byte, 2000)))))
	_, err := txn.Vote(t.Context())
	require.ErrorContains(t, err, "--max-transaction-size")
}

func TestVote_RefusesWhileAnImportIsLoading(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	db.Do(`UPDATE pgjsonb_database SET loading = true`)
	txn := s.Transaction()
	require.NoError(t, txn.Store(1, 0, record("early")))
	_, err := txn.Vote(t.Context())
	require.ErrorIs(t, err, schema.ErrLoading)
	require.Zero(t, db.Int(`SELECT count(*) FROM object_state`))

	db.Do(`UPDATE pgjsonb_database SET loading = false`)
	s.Put(1, 0, record("the lock is free again"))
}

func TestVote_RestoresABlobsRecordAloneOnlyIfTheLossIsAccepted(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Free).Open()
	blobRecord := []byte("\x80\x03cZODB.blob\nBlob\nq\x00.\x80\x03N.")
	txn := s.Transaction()
	require.NoError(t, txn.Restore(1, blobRecord, 0))
	_, err := txn.Vote(t.Context())
	require.ErrorContains(t, err, "restored without its file")

	txn = s.Transaction()
	require.NoError(t, txn.Restore(1, blobRecord, 0))
	txn.AcceptLostBlob(1)
	s.Commit(txn)
	require.Equal(t, blobRecord, s.Current(1))
}

func TestReadOnlyStorage_WritesNothing(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Free).Open(func(c *storage.Config) { c.ReadOnly = true })
	_, err := s.Begin(storage.Metadata{})
	require.ErrorIs(t, err, zodb.ErrReadOnly)
	_, err = s.NewOIDs(t.Context(), 1)
	require.ErrorIs(t, err, zodb.ErrReadOnly)
}
