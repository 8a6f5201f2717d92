package storage_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestCommitted_TellsAFinishedVoteFromAnAbortedOne(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Free).Open()
	for _, finished := range []bool{false, true} {
		txn := s.Transaction()
		require.NoError(t, txn.Store(1, 0, record("in doubt")))
		vote, err := txn.Vote(t.Context())
		require.NoError(t, err)
		if finished {
			_, err = txn.Finish(t.Context())
			require.NoError(t, err)
		}
		txn.Abort()

		committed, known, err := s.Committed(t.Context(), vote.TID, vote.Token)
		require.NoError(t, err)
		require.True(t, known)
		require.Equal(t, finished, committed)
	}
}
