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

// beginRollback returns a transaction that has read the old revisions, and has yet to vote.
func beginRollback(t *testing.T, s *storagetest.Storage, to zodb.TID) *storage.Transaction {
	past, err := s.HoldPast(t.Context(), to)
	require.NoError(t, err)
	t.Cleanup(past.Close)
	txn := s.Transaction()
	require.NoError(t, txn.RollBack(t.Context(), past, func(int64, int64) {}))
	return txn
}

func blobAt(t *testing.T, s *storagetest.Storage, oid zodb.OID, tid zodb.TID) string {
	blob, err := s.Blobs.Open(t.Context(), oid, tid)
	require.NoError(t, err)
	defer blob.Close()
	data, err := io.ReadAll(blob)
	require.NoError(t, err)
	return string(data)
}

func TestRollBack_AlsoRevertsWhatIsCommittedWhileItIsPrepared(t *testing.T) {
	t.Parallel()
	for _, mode := range []schema.HistoryMode{schema.Free, schema.Preserving} {
		db := storagetest.New(t, mode)
		s, other := db.Open(), db.Open()
		early, late, blob := s.Put(1, 0, record("old")), s.Put(2, 0, record("old")), s.PutBlob(3, 0, []byte("old"))
		moment := s.PutBlob(4, 0, []byte("old"))
		s.Put(1, early, record("new"))
		s.PutBlob(3, blob, []byte("new"))
		created := s.PutBlob(5, 0, []byte("created"))

		txn := beginRollback(t, s, moment)
		other.Put(2, late, record("new"))
		other.PutBlob(4, moment, []byte("new"))
		last := other.PutBlob(5, created, []byte("created and changed"))
		tid := s.Commit(txn)

		fresh := db.Open()
		require.Equal(t, [][]byte{record("old"), record("old")}, [][]byte{fresh.Current(1), fresh.Current(2)})
		require.Equal(t, []string{"old", "old", "created and changed"},
			[]string{blobAt(t, fresh, 3, tid), blobAt(t, fresh, 4, tid), blobAt(t, fresh, 5, tid)})

		tid = s.Commit(beginRollback(t, s, last))
		require.Equal(t, [][]byte{record("new"), record("new")}, [][]byte{s.Current(1), s.Current(2)})
		require.Equal(t, []string{"new", "new"}, []string{blobAt(t, s, 3, tid), blobAt(t, s, 4, tid)})
	}
}

func TestRollBack_AWriterOfAnObjectCreatedSinceGetsAConflict(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Free).Open()
	moment := s.Put(1, 0, record("old"))
	created := s.Put(2, 0, record("created"))
	s.Commit(beginRollback(t, s, moment))

	late := s.Transaction()
	require.NoError(t, late.Store(2, created, record("edited")))
	_, err := late.Vote(t.Context())
	var conflict *zodb.ConflictError
	require.ErrorAs(t, err, &conflict)
}

func TestRollBack_BringsBackADeletedObject(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Free).Open()
	moment := s.Put(1, 0, record("old"))
	deletion := s.Transaction()
	require.NoError(t, deletion.Delete(1, moment))
	s.Commit(deletion)

	s.Commit(beginRollback(t, s, moment))
	require.Equal(t, record("old"), s.Current(1))
}

func TestRollBack_RefusesAMomentThatPruningHasPassed(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	first := s.Put(1, 0, record("first"))
	second := s.Put(1, first, record("second"))
	var tooEarly *storage.TooEarlyError
	_, err := s.HoldPast(t.Context(), first-1)
	require.ErrorAs(t, err, &tooEarly)
	require.Equal(t, first, tooEarly.Earliest)

	txn := beginRollback(t, s, first)
	db.Do(`UPDATE pgjsonb_database SET pack_tid = $1`, int64(second)) // as if the lease had expired
	_, err = txn.Vote(t.Context())
	require.ErrorAs(t, err, &tooEarly)
	_, err = s.HoldPast(t.Context(), first)
	require.ErrorAs(t, err, &tooEarly)
	require.Equal(t, second, tooEarly.Earliest)
}

func TestHoldPast_KnowsThatACopyOfAPackedStorageIsWholeOnlyAtItsPackTime(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Preserving)
	s := db.Open()
	first, second := s.Put(1, 0, record("packed")), s.Put(2, 0, record("packed"))
	s.Put(3, 0, record("later"))
	db.Do(`UPDATE transaction_log SET status = ascii('p') WHERE tid <= $1`, int64(second))

	var tooEarly *storage.TooEarlyError
	_, err := s.HoldPast(t.Context(), first)
	require.ErrorAs(t, err, &tooEarly)
	require.Equal(t, second, tooEarly.Earliest)
}
