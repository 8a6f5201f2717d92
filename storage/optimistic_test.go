package storage_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestVote_MergesWithACommitThatItsCacheHasNotHeardOf(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	one, other := db.Open(), db.Open()
	base := one.Put(1, 0, length(10))
	known := one.Put(1, base, length(12))
	other.Put(1, known, length(20))

	one.Put(1, base, length(11))
	require.Equal(t, length(21), one.Current(1))
	require.Equal(t, length(21), db.Open().Current(1))
	require.EqualValues(t, 3, db.Int(`SELECT count(*) FROM object_history`), "the wrong guess wrote nothing")
	require.EqualValues(t, 1, one.Stats().ConflictsResolved)
}

func TestVote_MergesFromItsCacheAndSaysSo(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	base := s.Put(1, 0, length(10))
	s.Put(1, base, length(12))
	db.Do(`UPDATE object_history SET state = '0'`) // a merge from the tables would now fail

	txn := s.Transaction()
	require.NoError(t, txn.Store(1, base, length(11)))
	vote, err := txn.Vote(t.Context())
	require.NoError(t, err)
	require.Equal(t, []zodb.OID{1}, vote.Changed)
	_, err = txn.Finish(t.Context())
	require.NoError(t, err)
	require.Equal(t, length(13), s.Current(1))
	require.Equal(t, length(13), db.Open().Current(1))
}
